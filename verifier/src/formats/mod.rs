//! The files that bring devices and releases in, and take them and reports out. Nothing here touches the store.

pub(crate) mod corim;
pub(crate) mod device_list;
pub(crate) mod fleet_file;
mod formula;
pub(crate) mod mcuboot;
pub(crate) mod report;
pub(crate) mod x509;
