;; This one is recycled, and keeps its limit.
(component
  (core module $module
    (memory 1)
    (func (export "grow") (param i32) (result i32) (memory.grow (local.get 0))))
  (core instance $instance (instantiate $module))
  (func (export "grow") (param "pages" u32) (result s32) (canon lift (core func $instance "grow"))))
