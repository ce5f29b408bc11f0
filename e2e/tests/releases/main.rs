//! A past release's programs against today's. `.ci/compatibility` builds each release, and names its
//! folder in `TERCET_RELEASE`. Any other run of ignored tests needs `--skip across_releases`.
//!
//! The tests in `since_release_N` fail on an earlier release, so `.ci/compatibility` skips them there.

/// Makes two tests of each function that takes a `Pair`, one for each direction.
macro_rules! across_releases {
    ($pairs:path: $($check:ident),* $(,)?) => {
        mod across_releases {$(
            mod $check {
                use crate::pair::{NEW, OLD};

                #[test]
                #[ignore = "needs a release, which .ci/compatibility builds"]
                fn old_client_and_new_daemon() {
                    $pairs(OLD, NEW).for_each(super::super::$check);
                }

                #[test]
                #[ignore = "needs a release, which .ci/compatibility builds"]
                fn new_client_and_old_daemon() {
                    $pairs(NEW, OLD).for_each(super::super::$check);
                }
            }
        )*}
    };
}

mod pair;
mod since_release_1;
mod since_release_2;
