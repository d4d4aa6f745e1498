//! Which forward proxy the environment names for a URL, by curl's rules.

use std::net::IpAddr;

use ipnet::IpNet;
use ureq::http::{HeaderValue, Uri};

use super::url::{bare_host, basic_credentials, is_https};

pub(super) struct ForwardProxy {
    /// With a port, and without credentials.
    pub url: Uri,
    pub credentials: Option<HeaderValue>,
}

impl ForwardProxy {
    /// `variable` looks a name up in the environment. No error quotes a value, which may hold a password.
    pub fn for_url(
        url: &Uri,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Self>, String> {
        let first_set = |names: &[&'static str]| {
            let set = |name| Some((name, variable(name).filter(|value| !value.trim().is_empty())?));
            names.iter().copied().find_map(set)
        };
        // As in curl, upper-case HTTP_PROXY is ignored, because CGI servers set it from a request
        // header.
        let names: &[_] =
            if is_https(url) { &["https_proxy", "HTTPS_PROXY"] } else { &["http_proxy"] };
        let Some((name, value)) = first_set(names).or(first_set(&["all_proxy", "ALL_PROXY"]))
        else {
            return Ok(None);
        };
        if first_set(&["no_proxy", "NO_PROXY"]).is_some_and(|(_, list)| is_listed(url, &list)) {
            return Ok(None);
        }
        Self::parse(value.trim())
            .map(Some)
            .ok_or_else(|| format!("the variable {name} must name an http:// or https:// proxy"))
    }

    fn parse(text: &str) -> Option<Self> {
        let url: Uri = text.parse().ok()?;
        let (scheme, default_port) = match url.scheme_str() {
            None | Some("http") => ("http", 1080),
            Some("https") => ("https", 443),
            Some(_) => return None,
        };
        let port = url.port_u16().unwrap_or(default_port);
        Some(Self {
            credentials: basic_credentials(&url),
            url: format!("{scheme}://{}:{port}", url.host()?).parse().ok()?,
        })
    }

    /// The `Proxy-Authorization` line of a request, if one is needed.
    pub fn authorization(&self) -> String {
        let value = self.credentials.as_ref().and_then(|value| value.to_str().ok());
        value.map(|value| format!("Proxy-Authorization: {value}\r\n")).unwrap_or_default()
    }
}

/// Whether `no_proxy` lists the URL's host. Names are compared as written, and never resolved.
fn is_listed(url: &Uri, list: &str) -> bool {
    let host = bare_host(url).trim_end_matches('.').to_ascii_lowercase();
    let matches = |entry: &str| match host.parse::<IpAddr>() {
        Ok(address) => {
            entry.parse::<IpNet>().is_ok_and(|network| network.contains(&address))
                || entry.trim_matches(['[', ']']).parse() == Ok(address)
        }
        Err(_) => {
            let domain = entry.trim_start_matches("*.").trim_matches('.').to_ascii_lowercase();
            host.strip_suffix(&domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        }
    };
    list.split([',', ' ', '\t']).any(|entry| entry == "*" || !entry.is_empty() && matches(entry))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, variables: &[(&str, &str)]) -> Result<Option<String>, String> {
        let variable = |wanted: &str| {
            variables.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.to_string())
        };
        let proxy = ForwardProxy::for_url(&url.parse().unwrap(), variable)?;
        Ok(proxy.map(|proxy| proxy.url.to_string()))
    }

    #[test]
    fn the_scheme_of_the_url_picks_the_variable() {
        for (url, variables, expected) in [
            ("http://h", &[("HTTPS_PROXY", "p:1"), ("HTTP_PROXY", "p:2")][..], None),
            ("https://h", &[("http_proxy", "p:1")], None),
            ("http://h", &[("http_proxy", "p"), ("ALL_PROXY", "p:2")], Some("http://p:1080/")),
            ("http://h", &[("http_proxy", ""), ("ALL_PROXY", "https://p")], Some("https://p:443/")),
            (
                "https://h",
                &[("HTTPS_PROXY", "p:1"), ("https_proxy", "u:w@p:2")],
                Some("http://p:2/"),
            ),
        ] {
            assert_eq!(chosen(url, variables).unwrap().as_deref(), expected, "{variables:?}");
        }
        let error = chosen("http://h", &[("all_proxy", "socks5://u:hunter2@p")]).unwrap_err();
        assert!(error.contains("all_proxy") && !error.contains("hunter2"), "{error}");
    }

    #[test]
    fn no_proxy_lists_domains_addresses_and_networks() {
        for (host, list, is_direct) in [
            ("10.1.2.3", "localhost, 10.0.0.0/8", true),
            ("11.1.2.3", "10.0.0.0/8,.2.3", false),
            ("10.1.2.3", "*", true),
            ("[fd00::1]", "fd00::/8", true),
            ("[::1]", "::1", true),
            ("siem.Example.com", "example.com", true),
            ("example.com.", ".example.com", true),
            ("siem.example.com", "*.example.com", true),
            ("badexample.com", "example.com,,", false),
        ] {
            let variables = [("http_proxy", "p:1"), ("NO_PROXY", list)];
            let proxy = chosen(&format!("http://{host}/"), &variables).unwrap();
            assert_eq!(proxy.is_none(), is_direct, "{host} in {list}");
        }
    }
}
