/// Gives private `Copy` fields a getter, and a builder method where one is named after `=>`.
macro_rules! accessors {
    ($($(#[$doc:meta])* $field:ident: $type:ty $(=> $with:ident($argument:ty))?;)*) => {$(
        $(#[$doc])*
        pub fn $field(&self) -> $type {
            self.$field
        }
        $(
            #[doc = concat!("Sets [`Self::", stringify!($field), "`].")]
            #[must_use]
            pub fn $with(mut self, value: $argument) -> Self {
                self.$field = value.into();
                self
            }
        )?
    )*};
}
