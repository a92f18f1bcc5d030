//! The errors of filesystem calls, and of setting a pool up.

use std::fmt;
use std::sync::Arc;

pub use rustix::io::Errno;

use super::text;

/// The outcome of a filesystem call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed filesystem call: the code that the program gets, and what the log needs to explain that code.
#[derive(Clone, Debug)]
pub struct Error {
    pub errno: Errno,
    /// `None` for everyday errors such as ENOENT, which therefore cost no allocation.
    context: Option<Arc<Context>>,
}

#[derive(Clone, Debug, Default)]
struct Context {
    tier: Option<String>,
    cause: Option<String>,
}

/// A pattern that matches an `Error` by its code: `Err(errno!(NOENT | NOTDIR)) => …`.
macro_rules! errno {
    ($($code:ident)|+) => { $crate::base::Error { errno: $($crate::base::Errno::$code)|+, .. } };
}
pub(crate) use errno;

impl Error {
    /// An error whose code alone would not tell the reader of a log what happened.
    pub fn because(errno: Errno, cause: impl Into<String>) -> Self {
        Self { errno, context: Some(Arc::new(Context { tier: None, cause: Some(cause.into()) })) }
    }

    /// Names the tier that failed, unless a lower layer has named one.
    pub fn on_tier(self, name: &str) -> Self {
        let mut context = self.context.map(Arc::unwrap_or_clone).unwrap_or_default();
        context.tier.get_or_insert_with(|| name.into());
        Self { errno: self.errno, context: Some(Arc::new(context)) }
    }

    /// Gives the program another code. The log still gets the original cause.
    pub fn reported_as(self, errno: Errno) -> Self {
        let context = Context { tier: self.tier().map(str::to_owned), cause: Some(self.to_string()) };
        Self { errno, context: Some(Arc::new(context)) }
    }

    pub fn tier(&self) -> Option<&str> {
        self.context.as_ref()?.tier.as_deref()
    }

    /// Whether the code says that something broke, rather than that the request was wrong.
    pub fn is_fault(&self) -> bool {
        matches!(self.errno, Errno::IO | Errno::STALE | Errno::TIMEDOUT)
    }
}

/// Prints the cause, or the system's text for the code.
impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.context.as_ref().and_then(|context| context.cause.as_ref()) {
            Some(cause) => formatter.write_str(cause),
            None => formatter.write_str(&text::cause(self.errno)),
        }
    }
}

impl std::error::Error for Error {}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno, context: None }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Errno::from_io_error(&error).map_or_else(|| Self::because(Errno::IO, error.to_string()), Self::from)
    }
}

/// Why a pool cannot be mounted, reloaded or unmounted, ready to print.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub String);
