//! The Ed25519 keys that seal a trail, as standard PEM files.

use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use kwitness_events::chain::{PublicKey, Signer};
use openssl::pkey::{Id, PKey};

use super::{Fault, File};

/// Writes a new private key to `path` and its public key to `path.pub`, and returns the latter
/// path. It fails rather than overwrite a file.
pub fn generate(path: &Path) -> io::Result<PathBuf> {
    let (key, public_path) = (PKey::generate_ed25519()?, path.with_added_extension("pub"));
    let create = |path: &Path, mode| {
        let file = std::fs::File::options().write(true).create_new(true).mode(mode).open(path);
        file.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot create {}: {error}", path.display()))
        })
    };
    let private = create(path, 0o600)?;
    let public = create(&public_path, 0o644).inspect_err(|_| drop(std::fs::remove_file(path)))?;
    for (mut file, pem) in
        [(private, key.private_key_to_pem_pkcs8()?), (public, key.public_key_to_pem()?)]
    {
        file.write_all(&pem)?;
        file.sync_all()?;
    }
    Ok(public_path)
}

pub fn signer(path: &Path) -> Result<Signer, Fault> {
    let file = File::read("signingKey", path)?;
    let key = Some(file.private_key(&None)?).filter(|key| key.id() == Id::ED25519);
    let seed = key.and_then(|key| key.raw_private_key().ok()?.try_into().ok());
    seed.map(|seed| Signer::from_seed(&seed))
        .ok_or_else(|| file.fault("is not an Ed25519 key; make one with `kwitness keygen`"))
}

pub fn public_key(path: &Path) -> Result<PublicKey, Fault> {
    let file = File::read("--key", path)?;
    let pem = file.pem.as_deref().unwrap_or_default();
    if pem.contains("PRIVATE KEY") {
        return Err(file.fault("is a private key; give the .pub file"));
    }
    let key = PKey::public_key_from_pem(pem.as_bytes()).ok().filter(|key| key.id() == Id::ED25519);
    key.and_then(|key| key.raw_public_key().ok()?.try_into().ok())
        .ok_or_else(|| file.fault("is not an Ed25519 public key"))
}
