//! This has no allocator, so it fails to link if `avow-proto` or anything under it uses the heap.
#![no_std]

pub use avow_proto::{aiss, cose, psa};

#[panic_handler]
fn halt(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
