//! The file store on real files. What a power failure does to it is tested in the simulator.

mod counters;
mod damage;
mod format;
mod opening;
mod space;
mod support;
