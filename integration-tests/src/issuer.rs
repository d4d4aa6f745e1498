//! An OAuth token endpoint for one client, whose tokens the brokers' short-lived listener accepts.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::pki::{jwt, now};

pub const CLIENT_ID: &str = "gateway";
pub const CLIENT_SECRET: &str = "client-hunter2-secret";

/// Returns its URL. Each token is for `subject`, and lasts `seconds`.
pub fn serve(subject: &str, seconds: i64) -> String {
    let (listener, subject) = (TcpListener::bind("127.0.0.1:0").unwrap(), subject.to_owned());
    let url = format!("http://{}/token", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|socket| answer(socket, &subject, seconds))
    });
    url
}

fn answer(mut socket: TcpStream, subject: &str, seconds: i64) {
    let mut reader = BufReader::new(&socket);
    let head: Vec<_> =
        (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| {
        head.iter()
            .filter_map(|line| line.split_once(": "))
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    };
    let mut form = String::new();
    let _ = reader
        .take(header("content-length").map_or(0, |length| length.parse().unwrap()))
        .read_to_string(&mut form);
    let expected =
        format!("Basic {}", BASE64_STANDARD.encode(format!("{CLIENT_ID}:{CLIENT_SECRET}")));
    let claims =
        json!({"sub": subject, "aud": "kafka", "iss": "idp", "iat": now(), "exp": now() + seconds});
    let (status, body) = match header("authorization") == Some(&expected)
        && form.starts_with("grant_type=client_credentials")
    {
        true => (200, json!({"access_token": jwt(Some(0), &claims), "expires_in": seconds - 1})),
        false => {
            (401, json!({"error": "invalid_client", "error_description": header("authorization")}))
        }
    };
    let body = body.to_string();
    let _ = write!(
        socket,
        "HTTP/1.1 {status} \r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
}
