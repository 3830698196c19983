;; Returns the value that each of two drafts of `wasi:config` has for a key.
(component
  (type $store (instance
    (type $cases (variant (case "upstream" string) (case "io" string)))
    (export "error" (type $error (eq $cases)))
    (export "get" (func (param "key" string) (result (result (option string) (error $error)))))))
  (import "wasi:config/store@0.2.0-draft" (instance $draft (type $store)))
  (import "wasi:config/store@0.2.0-draft-2024-09-27" (instance $dated (type $store)))

  (core module $heap
    (memory (export "memory") 1)
    (global $next (mut i32) (i32.const 0))
    (func (export "realloc") (param i32 i32 i32 i32) (result i32)
      (global.set $next (i32.add (global.get $next) (i32.const 1024)))
      (global.get $next)))
  (core instance $heap (instantiate $heap))
  (alias core export $heap "memory" (core memory $memory))
  (alias core export $heap "realloc" (core func $realloc))
  (core func $draft (canon lower (func $draft "get") (memory $memory) (realloc $realloc)))
  (core func $dated (canon lower (func $dated "get") (memory $memory) (realloc $realloc)))

  (core module $main
    (import "host" "draft" (func $draft (param i32 i32 i32)))
    (import "host" "dated" (func $dated (param i32 i32 i32)))
    (func (export "get") (param i32 i32) (result i32)
      (call $draft (local.get 0) (local.get 1) (i32.const 0))
      (call $dated (local.get 0) (local.get 1) (i32.const 16))
      (i32.const 0)))
  (core instance $main (instantiate $main (with "host" (instance
    (export "draft" (func $draft)) (export "dated" (func $dated))))))
  (type $answer (result (option string)))
  (func (export "get") (param "key" string) (result (tuple $answer $answer))
    (canon lift (core func $main "get") (memory $memory) (realloc $realloc))))
