//! The files that bring devices and releases in, and take them out. Nothing here touches the store.

pub(crate) mod corim;
pub(crate) mod device_list;
pub(crate) mod mcuboot;
