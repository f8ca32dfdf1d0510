//! The hash behind every bookkeeping ID.

use sha2::{Digest, Sha256};

/// 32 hex digits that identify `parts`.
///
/// Stored documents are named by it, so it must never change.
pub(crate) fn id<S: AsRef<[u8]>>(parts: impl IntoIterator<Item = S>) -> String {
    let mut hasher = Sha256::new();
    for part in parts {
        let part = part.as_ref();
        // The length keeps ("ab", "c") apart from ("a", "bc").
        hasher.update((part.len() as u64).to_be_bytes());
        hasher.update(part);
    }
    hex::encode(&hasher.finalize()[..16])
}

#[cfg(test)]
mod tests {
    use super::id;

    #[test]
    fn the_hash_never_changes() {
        assert_eq!(id(["users/a", "b"]), "db9367d12625305b8ee42ad1f0ddcc5b");
    }

    #[test]
    fn the_split_between_parts_counts() {
        assert_ne!(id(["ab", "c"]), id(["a", "bc"]));
    }
}
