//! One way to call the blocking build and the async one, so that each model serves both.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use dataflash_sim::BusError;

use crate::FlashError;

/// The polls that are left until a future is dropped. The scheduler of faults sets it.
pub type Patience = Rc<Cell<Option<u64>>>;

/// A driver or a storage, of either build.
#[allow(missing_docs)]
pub enum Either<B, A> {
    Blocking(Box<B>),
    Async(Box<A>, Patience),
}

/// Makes one call on an [`Either`]: `call!(stack, it => it.kv().count())`.
#[macro_export]
macro_rules! call {
    ($either:expr, $it:ident => $call:expr) => {
        match &mut $either {
            $crate::either::Either::Blocking($it) => $call,
            $crate::either::Either::Async($it, patience) => $crate::either::drive($call, patience),
        }
    };
}

/// The same for a call that is not async in either build.
#[macro_export]
macro_rules! plain_call {
    ($either:expr, $it:ident => $call:expr) => {
        match &mut $either {
            $crate::either::Either::Blocking($it) => $call,
            $crate::either::Either::Async($it, _) => $call,
        }
    };
}

/// Polls a call to its end, or until the patience runs out. A dropped call is reported as a bus error,
/// since the same is promised for both.
pub fn drive<T, E: From<FlashError>>(
    call: impl Future<Output = Result<T, E>>,
    patience: &Patience,
) -> Result<T, E> {
    let mut call = pin!(call);
    loop {
        if patience.get() == Some(0) {
            patience.set(None);
            return Err(FlashError::Bus(BusError::Injected).into());
        }
        patience.set(patience.get().map(|polls| polls - 1));
        if let Poll::Ready(result) = call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
    }
}
