//! The admin socket. A connection carries one line of JSON each way: `{"command": …, …}`, and then
//! `{"ok": …}` or `{"error": "…"}`.

pub mod clients;
pub mod command;
mod offline;
mod show;
pub mod socket;
pub mod status;
