//! The command line. Each subcommand has a file, which parses its arguments and prints its results. `dispatch` lists
//! the subcommands, and the remaining files hold what they share or delegate.

mod calibrate;
mod check;
mod demo;
mod diagnose;
mod dispatch;
mod du;
mod file_list;
mod flush;
mod generate;
mod helper;
mod init;
mod mount;
mod netdev;
mod output;
mod pin;
mod pool_argument;
mod process;
mod prometheus;
mod record;
mod reload;
mod remount;
mod replay;
mod rescan;
mod rescue;
mod source;
mod status;
mod systemd_generator;
mod top;
mod unmount;
mod unpin;
mod warm;
mod where_is;
mod where_new;

pub use dispatch::run;
