//! The certificate and the token of the management port.

use kwitness_config::{Error, Management, Settings};
use kwitness_console::Token;

use crate::{http, tls};

#[derive(Clone)]
pub struct Protection {
    pub tls: http::Tls,
    pub token: Option<Token>,
}

impl Protection {
    pub fn load(config: &Management, document: &Settings) -> Result<Self, Error> {
        let tls =
            config.tls.clone().map(|tls| tls::for_gateway(&tls.into(), "", "management".into()));
        let token = config.token.as_ref().map(|token| Token::new(&token.0));
        Ok(Self {
            tls: tls.transpose().map_err(|fault| {
                document.error(&format!("management.tls.{}", fault.key), fault.cause)
            })?,
            token: token.transpose().map_err(|cause| document.error("management.token", cause))?,
        })
    }
}
