;; It uses what came with WASI 0.3, and its world does not show that.
(component
  (core func $new (canon waitable-set.new))
  (core module $module
    (import "host" "new" (func $new (result i32)))
    (func (export "has-a-set") (result i32) (call $new)))
  (core instance $instance (instantiate $module (with "host" (instance (export "new" (func $new))))))
  (func (export "has-a-set") (result bool) (canon lift (core func $instance "has-a-set"))))
