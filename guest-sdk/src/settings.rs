//! Reads the fields of a `Settings` struct. The host has validated them, and passes each in a canonical form.

use std::time::Duration;

pub trait Setting: Sized {
    fn read(text: Option<&str>) -> Option<Self>;
}

pub fn setting<T: Setting>(key: &str) -> T {
    let text = crate::context::config(key);
    T::read(text.as_deref()).unwrap_or_else(|| panic!("the setting `{key}` does not fit its field"))
}

macro_rules! parsed {
    ($($type:ty)*) => {$(
        impl Setting for $type {
            fn read(text: Option<&str>) -> Option<Self> {
                text?.parse().ok()
            }
        }
    )*};
}

parsed!(String bool f32 f64 u8 u16 u32 u64 usize i8 i16 i32 i64 isize);

impl Setting for Duration {
    fn read(text: Option<&str>) -> Option<Self> {
        u64::read(text).map(Self::from_millis)
    }
}

impl Setting for Vec<String> {
    fn read(text: Option<&str>) -> Option<Self> {
        Some(
            text?
                .split(',')
                .filter(|item| !item.is_empty())
                .map(str::to_owned)
                .collect(),
        )
    }
}

impl<T: Setting> Setting for Option<T> {
    fn read(text: Option<&str>) -> Option<Self> {
        text.map_or(Some(None), |text| T::read(Some(text)).map(Some))
    }
}
