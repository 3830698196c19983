;; Makes a link in its first folder through WASI 0.3, and returns whether that worked.
(component
  (import "wasi:filesystem/types@0.3.0" (instance $types
    (export "descriptor" (type $descriptor (sub resource)))
    (type $text (option string))
    (type $codes (variant
      (case "access") (case "already") (case "bad-descriptor") (case "busy") (case "deadlock") (case "quota")
      (case "exist") (case "file-too-large") (case "illegal-byte-sequence") (case "in-progress") (case "interrupted")
      (case "invalid") (case "io") (case "is-directory") (case "loop") (case "too-many-links") (case "message-size")
      (case "name-too-long") (case "no-device") (case "no-entry") (case "no-lock") (case "insufficient-memory")
      (case "insufficient-space") (case "not-directory") (case "not-empty") (case "not-recoverable")
      (case "unsupported") (case "no-tty") (case "no-such-device") (case "overflow") (case "not-permitted")
      (case "pipe") (case "read-only") (case "invalid-seek") (case "text-file-busy") (case "cross-device")
      (case "other" $text)))
    (export "error-code" (type $error (eq $codes)))
    (export "[method]descriptor.symlink-at" (func async
      (param "self" (borrow $descriptor)) (param "old-path" string) (param "new-path" string)
      (result (result (error $error)))))))
  (alias export $types "descriptor" (type $descriptor))
  (import "wasi:filesystem/preopens@0.3.0" (instance $preopens
    (export "descriptor" (type $folder (eq $descriptor)))
    (export "get-directories" (func (result (list (tuple (own $folder) string)))))))

  (core module $heap
    (memory (export "memory") 1)
    (global $next (mut i32) (i32.const 0))
    (func (export "realloc") (param i32 i32 i32 i32) (result i32)
      (global.set $next (i32.add (global.get $next) (i32.const 1024)))
      (global.get $next)))
  (core instance $heap (instantiate $heap))
  (alias core export $heap "memory" (core memory $memory))
  (alias core export $heap "realloc" (core func $realloc))
  (core func $folders (canon lower (func $preopens "get-directories") (memory $memory) (realloc $realloc)))
  (core func $link (canon lower (func $types "[method]descriptor.symlink-at") (memory $memory) (realloc $realloc)))

  (core module $main
    (import "host" "memory" (memory 1))
    (import "host" "folders" (func $folders (param i32)))
    (import "host" "link" (func $link (param i32 i32 i32 i32 i32 i32)))
    (func (export "link") (param i32 i32 i32 i32) (result i32)
      (call $folders (i32.const 0))
      (call $link (i32.load (i32.load (i32.const 0)))
        (local.get 0) (local.get 1) (local.get 2) (local.get 3) (i32.const 8))
      (i32.eqz (i32.load8_u (i32.const 8)))))
  (core instance $main (instantiate $main (with "host" (instance
    (export "memory" (memory $memory)) (export "folders" (func $folders)) (export "link" (func $link))))))
  (func (export "link") async (param "target" string) (param "path" string) (result bool)
    (canon lift (core func $main "link") (memory $memory) (realloc $realloc))))
