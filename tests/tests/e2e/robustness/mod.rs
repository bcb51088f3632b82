//! What goes wrong around the programs.

mod crashes;
mod faults;
mod floods;
