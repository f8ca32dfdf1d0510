//! The user's own handlers: async functions that take extractors.

mod batch;
mod commit;
mod extract;
mod query;
mod registration;
mod sides;
mod tx;
mod update;

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::Result;
use extract::{Call, Needs};

pub use batch::Batch;
pub use extract::{Auth, Changed, Event, Extract, Params, State};
pub use query::Query;
pub(crate) use registration::Registration;
pub use registration::Source;
pub use sides::{Created, Deleted, FromDocument, Updated, Written};
pub use tx::Tx;
pub use update::Update;

/// An async function that takes up to eight [extractors](Extract) and returns [`Result`].
///
/// It may run more than once for a change, so any effect outside its [`Tx`] must bear repeating:
/// [`Event::key`] makes a good idempotency key. A panic parks the event.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an afterwrite handler",
    note = "a handler is an `async fn` that returns `afterwrite::Result`, and whose future is `Send`",
    note = "each argument is one of Created, Updated, Deleted, Written, Params, Changed, Auth, Event, State, Batch and Tx",
    note = "a document's type needs `#[derive(serde::Deserialize)]`"
)]
pub trait Handler<Args>: Send + Sync + 'static {
    #[doc(hidden)]
    fn declare() -> fn(&mut Needs);

    #[doc(hidden)]
    fn call(&self, call: &Call) -> Result<BoxFuture<'static, Result>>;
}

macro_rules! handlers {
    ($($arg:ident)*) => {
        #[diagnostic::do_not_recommend]
        #[allow(unused_variables)]
        impl<F, Fut, $($arg: Extract),*> Handler<($($arg,)*)> for F
        where
            F: Fn($($arg),*) -> Fut + Send + Sync + 'static,
            Fut: Future<Output = Result> + Send + 'static,
        {
            fn declare() -> fn(&mut Needs) {
                |needs| { $($arg::declare(needs);)* }
            }

            fn call(&self, call: &Call) -> Result<BoxFuture<'static, Result>> {
                Ok(self($($arg::extract(call)?),*).boxed())
            }
        }

        handlers!(@fewer $($arg)*);
    };
    (@fewer) => {};
    (@fewer $first:ident $($rest:ident)*) => { handlers!($($rest)*); };
}

handlers!(A1 A2 A3 A4 A5 A6 A7 A8);
