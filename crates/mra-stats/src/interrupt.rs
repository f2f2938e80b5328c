//! Giving up long work from another thread.
//!
//! The loops that can run for long have a [`checkpoint`], which unwinds to [`unless_set`]. The work owns all that it
//! changes, so that is safe, and no function needs an argument or an error for it.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

thread_local! {
    static FLAG: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

struct Interrupted;

/// The result of `work`, or `None` if a checkpoint inside it saw that `flag` was set.
pub fn unless_set<T>(flag: &Arc<AtomicBool>, work: impl FnOnce() -> T) -> Option<T> {
    let outer = FLAG.replace(Some(Arc::clone(flag)));
    let outcome = catch_unwind(AssertUnwindSafe(work));
    FLAG.set(outer);
    match outcome {
        Ok(done) => Some(done),
        Err(payload) if payload.is::<Interrupted>() => None,
        Err(payload) => resume_unwind(payload),
    }
}

/// Leaves the work if it is no longer wanted. A program that aborts on panic finishes the work instead.
#[inline]
pub fn checkpoint() {
    if cfg!(panic = "unwind") && FLAG.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed)))
    {
        // Unlike `panic!`, this does not run the panic hook.
        resume_unwind(Box::new(Interrupted));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::noise;

    #[test]
    fn a_fit_is_given_up_only_while_the_flag_is_set() {
        let values = noise(1, 300);
        let fits: [&dyn Fn(); 3] = [
            &|| drop(crate::forecast::forecast(&values, 5, 7, 0.95)),
            &|| drop(crate::change_points::find(&values)),
            &|| drop(crate::causal_impact::pointwise(&values, &[], Some(200), 7, 0.95)),
        ];
        for fit in fits {
            assert!(unless_set(&Arc::new(true.into()), fit).is_none());
            fit();
            assert!(unless_set(&Arc::new(false.into()), fit).is_some());
        }
    }
}
