use proptest::prelude::*;

use super::*;

fn parse(rest: &str) -> Result<DatabaseUrl> {
    format!("postgres://{rest}").parse()
}

#[test]
fn tls_is_used_unless_the_database_is_on_this_machine_or_it_is_turned_off() {
    let secure = [
        "db/a",
        "db/a?sslmode=prefer",
        "localhost,db/a",
        "localhost/a?host=db",
        "localhost/a?sslrootcert=ca.pem",
        "localhost?hostaddr=192.0.2.1",
        "/a?hostaddr=192.0.2.1",
        "[::1]?sslmode=require",
        "[::1]?ssl=true",
        "[::1]?requiressl=1",
        "[::1]?ssl%6dode=require",
    ];
    for rest in secure {
        assert!(parse(rest).unwrap().tls.is_some(), "{rest}");
    }
    for rest in ["localhost/a", "[::1]:1/a", "/a?host=/run/postgresql", "db/a?host=/tmp", "db?sslmode=disable"] {
        assert!(parse(rest).unwrap().tls.is_none(), "{rest}");
    }
}

#[test]
fn servers_are_read_as_libpq_reads_them() {
    let cases = [
        ("db/a?port=7", "db:7/a"),
        ("db:6/a?port=7&dbname=b", "db:7/b"),
        ("one,two/a?port=7", "one:7,two:7/a"),
        ("one:7,two,[::1]:8/a", "one:7,two:5432,[::1]:8/a"),
        ("/a?host=one,two&port=7,8", "one:7,two:8/a"),
        ("localhost/a?host=/tmp", "%2Ftmp/a"),
        ("ops@:7/a?host=/tmp", "%2Ftmp:7/a"),
        ("%2Ftmp/a", "%2Ftmp/a"),
        ("/a", "%2Frun%2Fpostgresql/a"),
        ("/a?hostaddr=192.0.2.1", "192.0.2.1:5432/a"),
        ("db/a?user=ops@example", "db:5432/a"),
    ];
    for (rest, shown) in cases {
        assert_eq!(parse(rest).unwrap().to_string(), format!("postgres://{shown}"));
    }
}

#[test]
fn settings_reach_the_connection() {
    let query = "keepalives_count=3&keepalives_idle=30&connect_timeout=4&tcp_user_timeout=0&channel_binding=require\
                 &ssl_min_protocol_version=TLSv1.3&sslsni=0&options=-c%20work_mem%3D8MB&gssencmode=disable\
                 &target_session_attrs=primary&client_encoding=UTF8&application_name=x&sslcompression=0&sslcrl=";
    let DatabaseUrl { config, tls, .. } = parse(&format!("ops:%ff%40@db/a?{query}")).unwrap();
    assert_eq!((config.get_user(), config.get_password()), (Some("ops"), Some(&b"\xff@"[..])));
    assert_eq!((config.get_keepalives_retries(), config.get_keepalives_idle().as_secs()), (Some(3), 30));
    let limits = [config.get_connect_timeout(), config.get_tcp_user_timeout()];
    assert_eq!(limits.map(|limit| limit.unwrap().as_secs()), [4, 10]);
    assert_eq!(
        (config.get_channel_binding(), config.get_options()),
        (ChannelBinding::Require, Some("-c work_mem=8MB"))
    );
    let tls = tls.unwrap();
    assert_eq!((tls.versions, tls.sends_server_name), (vec![&TLS13], false));
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name() {
    let cases = [
        ("gssencmode=require", "gssencmode cannot be honoured; Avow has no GSSAPI"),
        ("sslcrl=list.pem", "sslcrl cannot"),
        ("sslcertmode=require", "sslcertmode cannot"),
        ("require_auth=scram-sha-256", "channel_binding=require"),
        ("requirepeer=postgres", "requirepeer cannot"),
        ("passfile=pgpass", "PGPASSWORD"),
        ("target_session_attrs=standby", "ask for the primary"),
        ("ssl_max_protocol_version=TLSv1.1", "raise ssl_max_protocol_version"),
        ("channel_binding=yes", "one of disable, prefer, require"),
        ("host=/tmp&sslmode=require", "a socket has no TLS"),
        ("host=%40name", "abstract socket"),
        ("port=1,2", "one port for all"),
        ("port=65536", "bad port"),
        ("hostaddr=db", "IP address"),
        ("hostaddr=::1,::2", "one hostaddr"),
        ("keepalives_count=many", "keepalives_count must be a whole number"),
        ("user=a%00", "user is not text"),
        ("sslmod=require", "check each name"),
    ];
    for (query, words) in cases {
        let error = parse(&format!("db/a?{query}")).unwrap_err().to_string();
        assert!(error.contains(words), "{query}: {error}");
    }
}

#[test]
fn a_password_is_never_shown_wherever_it_has_been_put() {
    let shown =
        |text: &str| text.parse::<DatabaseUrl>().map_or_else(|error| format!("{error:#}"), |url| url.to_string());
    assert_eq!(shown("postgresql://u:s3cret@a,[::1]:7/avow"), "postgres://a:5432,[::1]:7/avow");
    let texts = ["u:s3cret", "u:1/s3cret@db", "u:x@s3cret@db", "u:1?s3cret=@db", "db?s3cret=1", "db?password=s3cret"];
    for text in texts.map(|text| format!("postgres://{text}")).into_iter().chain(["password=s3cret".into()]) {
        assert!(!shown(&text).contains("s3cret"), "{text}");
    }
}

proptest! {
    #[test]
    fn any_url_is_refused_or_has_a_server(rest in r"([\[\]:/@?&=,%0-9aé]|host=|hostaddr=|port=|%2F|::1){0,16}") {
        if let Ok(url) = parse(&rest) {
            prop_assert!(!url.servers.is_empty() && url.to_string().starts_with("postgres://"));
        }
    }
}
