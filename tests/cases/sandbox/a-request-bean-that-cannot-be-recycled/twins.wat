;; A recycled instance has room for one memory.
(component
  (core module $module
    (memory $first 1)
    (memory $second 2)
    (func (export "pages") (result i32) (i32.add (memory.size $first) (memory.size $second))))
  (core instance $instance (instantiate $module))
  (func (export "pages") (result u32) (canon lift (core func $instance "pages"))))
