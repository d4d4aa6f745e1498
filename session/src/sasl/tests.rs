use super::{Bearer, Login, Outcome, Reply};

fn opened(mechanism: &str) -> Login {
    let mut login = Login::default();
    assert_eq!((login.handshake(mechanism, false), login.handshake_reply(0)), (None, None));
    login
}

fn step(login: &mut Login, token: &str, code: i16, answer: &str) -> Option<Outcome> {
    login
        .token(token.as_bytes(), |token| Bearer {
            name: token.map(Into::into),
            ..Bearer::default()
        })
        .unwrap();
    login.token_reply(Reply { code, bytes: answer.as_bytes(), lifetime_ms: 0 })
}

/// `Ok` with the proven name, or `Err` with the attempted one.
fn name(outcome: Option<Outcome>) -> Result<Option<String>, Option<String>> {
    match outcome.unwrap() {
        Outcome::Success(success, _) => Ok(success.authorized_id),
        Outcome::Failure(failure) => Err(failure.attempted_authorized_id),
    }
}

#[test]
fn plain_names_the_user_and_never_a_part_that_may_be_the_password() {
    assert_eq!(
        name(step(&mut opened("PLAIN"), "alice\0alice\0pw", 0, "")),
        Ok(Some("alice".into()))
    );
    assert_eq!(name(step(&mut opened("PLAIN"), "\0alice\0pw", 58, "")), Err(Some("alice".into())));
    for malformed in ["alice\0pw", "pw", "\0a\0b\0c"] {
        assert_eq!(name(step(&mut opened("PLAIN"), malformed, 58, "")), Err(None));
    }
}

#[test]
fn scram_is_proven_only_by_the_second_answer() {
    let first = |message| {
        let mut login = opened("SCRAM-SHA-256");
        assert_eq!(step(&mut login, message, 0, "r=1,s=2,i=4096"), None);
        login
    };
    assert_eq!(
        name(step(&mut first("n,,n=o=3Dd=2Cd,r=1"), "c=biws,r=1,p=x", 0, "v=x")),
        Ok(Some("o=d,d".into()))
    );
    assert_eq!(
        name(step(&mut first("n,a=bob,m=x,n=bob,r=1"), "n,,n=admin,r=1", 58, "")),
        Err(Some("bob".into()))
    );
    assert_eq!(name(first("n,,n=bob,r=1").fail("left", None)), Err(Some("bob".into())));

    let by_token =
        step(&mut first("n,,n=id7,r=1,tokenauth=false,tokenauth=TRUE"), "c=biws", 0, "v=x");
    let Some(Outcome::Success(success, _)) = by_token else { panic!() };
    assert_eq!((success.authorized_id, success.token_id), (None, Some("id7".into())));
}

#[test]
fn an_unknown_mechanism_succeeds_without_a_name_once_a_request_is_served() {
    let mut login = opened("CUSTOM");
    assert_eq!(step(&mut login, "\0alice\0pw", 0, ""), None);
    assert_eq!(name(login.served()), Ok(None));
}

#[test]
fn an_oauth_refusal_has_code_zero_and_counts_once() {
    let rejected = || {
        let mut login = opened("OAUTHBEARER");
        let outcome = step(
            &mut login,
            "n,,\x01auth=Bearer x\x01auth=bearer  old\x01\x01",
            0,
            r#"{"status":"invalid_token"}"#,
        );
        assert_eq!(name(outcome), Err(Some("old".into())));
        login
    };
    assert_eq!(step(&mut rejected(), "\x01", 58, ""), None);
    assert_eq!(rejected().fail("left", None), None);
    assert_eq!(
        name(step(&mut rejected(), "n,,\x01auth=Bearer new\x01\x01", 0, "")),
        Ok(Some("new".into()))
    );
}
