use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex even after a panic in another task, which must not take the process with it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
