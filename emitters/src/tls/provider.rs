//! The cryptography behind every TLS connection.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

use super::wide_gcm;

pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        let mut provider = rustls::crypto::aws_lc_rs::default_provider();
        if wide_gcm::is_faster() {
            provider.cipher_suites.iter_mut().for_each(|suite| *suite = wide_gcm::applied(*suite));
        }
        Arc::new(provider)
    });
    PROVIDER.clone()
}
