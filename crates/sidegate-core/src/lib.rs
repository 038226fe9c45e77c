//! The vocabulary that every other crate shares, and the mapping from claims to an identity.

pub mod clock;
mod denial;
pub mod expression;
pub mod identity;
pub mod keyring;
pub mod list;
pub mod mapping;
pub mod org_mapping;
pub mod role;
pub mod secret;
pub mod text;

pub use clock::Timestamp;
pub use denial::{Denial, Reason};
pub use identity::{Identity, OrgId, OrgRef};
pub use keyring::{KeyRing, Purpose};
pub use role::Role;
pub use secret::Secret;
