;; Makes resources of its own without end. They are in another table than the host's.
(component
  (type $thing (resource (rep i32)))
  (core func $new (canon resource.new $thing))
  (core module $module
    (import "host" "new" (func $new (param i32) (result i32)))
    (func (export "make") (loop (drop (call $new (i32.const 0))) (br 0))))
  (core instance $instance (instantiate $module (with "host" (instance (export "new" (func $new))))))
  (func (export "make") (canon lift (core func $instance "make"))))
