//! The audit log. A session notes an `Activity` in the `Recorder`, which hands them on in batches. The
//! `AuditLog` alone holds the file, and in the daemon it is the monitor's.

pub mod activity;
pub mod line;
pub mod log;
pub mod recorder;
mod summary;
