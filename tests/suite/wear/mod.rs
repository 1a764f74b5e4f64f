//! `DataFlash`: the rule, levelling, the journal and the faults beneath them.

mod board;
mod bursts;
mod bus;
mod damage;
mod faults;
mod flash_interface;
mod life;
mod peers;
mod power_cuts;
mod rule;
