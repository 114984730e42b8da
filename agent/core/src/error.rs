//! Why a program's call failed.

/// The kinds of failure that a program can tell apart.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The capability does not allow it.
    #[error("{0}")]
    Denied(String),
    /// The capability is unknown, revoked or out of time.
    #[error("{0}")]
    Ended(String),
    /// It names something that is not there, or that may not be seen.
    #[error("{0}")]
    Missing(String),
    /// It makes no sense, or passes a limit.
    #[error("{0}")]
    Invalid(String),
    /// It would break an invariant, or loop.
    #[error("{0}")]
    Breach(String),
    /// The agent could not do it.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// "This capability may not `what`."
    pub fn denied(what: impl std::fmt::Display) -> Self {
        Self::Denied(format!("this capability may not {what}"))
    }

    /// A request that makes no sense, for this reason.
    pub fn invalid(cause: impl std::fmt::Display) -> Self {
        Self::Invalid(format!("{cause:#}"))
    }
}

impl From<bifrost_rules::Refusal> for Error {
    fn from(refusal: bifrost_rules::Refusal) -> Self {
        use bifrost_rules::Refusal::{Denied, Invalid, Unsafe};
        let message = refusal.to_string();
        match refusal {
            Invalid(_) => Self::Invalid(message),
            Denied(_) => Self::Denied(message),
            Unsafe(_) => Self::Breach(message),
        }
    }
}

impl Error {
    /// The word that stands for its kind on the wire.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Denied(_) => "denied",
            Self::Ended(_) => "ended",
            Self::Missing(_) => "missing",
            Self::Invalid(_) => "invalid",
            Self::Breach(_) => "breach",
            Self::Failed(_) => "failed",
        }
    }
}
