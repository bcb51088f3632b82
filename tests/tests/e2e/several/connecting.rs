//! Getting onto a database.

use super::*;

#[test]
fn a_bad_url_is_named_without_its_password_and_sites_need_a_database() {
    let site = Site::on("");
    for url in ["mysql://ops:s3cret@db/avow", "postgres://ops:s3cret/x@db", "postgres://ops:s3cret@127.0.0.1:0/avow"] {
        let outcome = site.run(&format!("avow-verifier status --database {url}"));
        assert!(
            outcome.code == 2 && outcome.stderr.contains("database") && !outcome.stderr.contains("s3cret"),
            "{outcome:?}"
        );
    }
    // An empty variable must not lead to some other store.
    site.refused("avow-verifier status", "AVOW_DATABASE");
    assert!(!Site::on("postgres://ops:s3cret@db").ok("avow-verifier --help").contains("s3cret"));
    Site::on_sqlite().refused("avow-verifier run --site north", "add --database");
}

#[test]
#[ignore = "needs postgresql"]
fn verifiers_that_start_at_once_on_an_empty_database_make_one_store() {
    let (site, names) = (Site::on_postgres(), ["a", "b", "c", "d"]);
    assert!(site.run("avow-verifier status").stderr.contains("There is no store in postgres://"));
    let verifiers = std::thread::scope(|scope| {
        names.map(|name| scope.spawn(|| site.member(name, "--http 127.0.0.1:0"))).map(|start| start.join().unwrap())
    });
    await_roster(&site, &names, |_| true);
    let key = site.json("avow-verifier result-key");
    assert!(verifiers.iter().all(|verifier| verifier.web().get("/.well-known/jwks.json").json(200)["keys"][0] == key));
}

#[test]
#[ignore = "needs postgresql"]
fn no_store_is_copied_over_an_invite() {
    let (site, url) = (Site::on_sqlite(), Postgres::shared().new_database());
    site.token("ops");
    let on_database = format!("--dir other --database {url}");
    site.ok(&format!("avow-verifier invite add batch --model demo --uses 1 --address coaps://127.0.0.1 {on_database}"));
    site.refused(&format!("avow-verifier copy-store --database {url}"), "in use");
    assert!(site.ok(&format!("avow-verifier invite list {on_database}")).contains("batch"));
    // The refusal leaves the file in service.
    site.ok("avow-verifier token revoke ops");
}

#[test]
#[ignore = "needs postgresql"]
fn a_gateway_moves_to_a_database_and_goes_on() {
    let (site, postgres) = (Site::on_sqlite(), Postgres::shared());
    let (_attester, url) = (site.approved_device("pi", ""), postgres.new_database());
    site.ok("avow-verifier device set pi --site north");
    let token = site.token("ops");
    let all = || {
        ["status", "history pi", "device list", "release list", "result-key"]
            .map(|line| site.json(&format!("avow-verifier {line}")))
    };
    let before = all();
    site.refused("avow-verifier copy-store", "--database");
    assert_eq!(site.json(&format!("avow-verifier copy-store --database {url}"))["devices"], 1);
    assert!(site.run("avow-verifier status").stderr.contains("has been copied to postgres://"));
    for line in ["run", "device revoke pi", "challenge pi", "status pi --ear result", "token revoke ops"] {
        site.refused(&format!("avow-verifier {line}"), "copy-store --undo");
    }
    site.configure("gw/verifier.toml", &format!("database = '{url}'\nsites = ['north']\nname = 'one'"));
    assert_eq!(all(), before);
    site.ok("avow-verifier copy-store --undo");
    site.refused("avow-verifier copy-store", "in use");
    site.write("pi.bin", "changed");
    let verifier = site.watch("--http 127.0.0.1:0");
    site.await_state("pi", "untrusted unknown-component");
    assert_eq!(verifier.web().bearing(&token).get("/api/v1/verifiers").json(200)["verifiers"][0]["name"], "one");
}

#[test]
#[ignore = "needs postgresql and openssl"]
fn tls_is_checked_and_a_password_or_a_certificate_gets_in() {
    let (site, mut postgres) = (Site::on_sqlite(), Postgres::start(""));
    site.certify(&[("server", "IP:127.0.0.1"), ("ops", "DNS:ops")]);
    postgres.sql(&postgres.url("postgres"), "CREATE USER ops PASSWORD 's3/cret'");
    for name in ["by_password", "by_certificate"] {
        postgres.sql(&postgres.url("postgres"), &format!("CREATE DATABASE {name} OWNER ops"));
    }
    let port = postgres.port;
    let line = |user: &str, host: &str, rest: &str| {
        format!("avow-verifier result-key --database postgres://{user}@{host}:{port}/{rest}")
    };
    site.refused(&line("ops", "127.0.0.1", "by_password?sslrootcert=ca.pem"), "does not support TLS");
    postgres.crash();
    for (name, file) in [("server.crt", "server.pem"), ("server.key", "server.key"), ("ca.crt", "ca.pem")] {
        postgres.write(name, site.read(file));
    }
    postgres.write("postgresql.conf", "ssl = on\nssl_ca_file = 'ca.crt'");
    postgres.write("pg_hba.conf", "hostssl by_password all all scram-sha-256\nhostssl by_certificate all all cert");
    postgres.resume();

    let user = "ops:s3%2Fcret";
    site.ok(&line(user, "127.0.0.1", "by_password?sslrootcert=ca.pem&channel_binding=require"));
    site.ok(&line("ops", "127.0.0.1", "by_certificate?sslrootcert=ca.pem&sslcert=ops.pem&sslkey=ops.key"));
    site.refused(&line(user, "127.0.0.1", "by_password?sslrootcert=other.pem&sslmode=require"), "UnknownIssuer");
    site.refused(&line(user, "localhost", "by_password?sslrootcert=ca.pem"), "must name this host");
    site.refused(&line(user, "127.0.0.1", "by_password"), "pg_hba.conf");
    site.refused(&line("ops:wrong", "127.0.0.1", "by_password?sslrootcert=ca.pem"), "check the user and the password");
    site.refused(&line("ops", "127.0.0.1", "by_password?sslrootcert=ca.pem"), "PGPASSWORD");
    let mut by_variable = site.command(&line("ops", "127.0.0.1", "by_password?sslrootcert=ca.pem"));
    assert!(by_variable.env("PGPASSWORD", "s3/cret").output().unwrap().status.success());

    for is_authority in ["TRUE", "FALSE"] {
        let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=db -keyout own.key -out own.pem";
        site.ok(&format!("{request} -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:{is_authority}"));
        postgres.crash();
        postgres.write("server.crt", site.read("own.pem"));
        postgres.write("server.key", site.read("own.key"));
        postgres.resume();
        let outcome = site.run(&line(user, "127.0.0.1", "by_password?sslrootcert=own.pem"));
        assert_eq!(
            (outcome.code == 0, outcome.stderr.contains("CA:FALSE")),
            (is_authority == "FALSE", is_authority == "TRUE")
        );
    }
}

#[test]
#[ignore = "needs postgresql"]
fn challenges_are_timed_by_the_databases_clock() {
    let postgres = Postgres::shared();
    let url = postgres.new_database();
    let site = Site::on(&url);
    let _attester = site.approved_device("pi", "");
    let clock = "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT) - 900";
    postgres.sql(&url, &format!("CREATE OR REPLACE FUNCTION avow.clock() RETURNS BIGINT LANGUAGE sql RETURN {clock}"));
    postgres.sql(&url, "UPDATE avow.standings SET asked_at = 0");
    site.ok("avow-verifier challenge pi");
    // The reading may be off by one round trip.
    assert_eq!(postgres.sql(&url, "SELECT asked_at BETWEEN 1 AND avow.clock() + 200 FROM avow.standings"), "t");
}

#[test]
#[ignore = "needs postgresql"]
fn urls_that_psql_takes_lead_to_the_same_store() {
    let sockets = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&sockets, std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    let folder = sockets.path().display();
    let postgres = Postgres::start(&format!("unix_socket_directories = '{folder}'"));
    let (mut site, port) = (Site::on(&postgres.url("postgres")), postgres.port);
    site.token("ops");
    let key = site.ok("avow-verifier result-key");
    for rest in [
        format!("postgres@127.0.0.1/postgres?port={port}"),
        format!("postgres@localhost:{port}/postgres?host={folder}"),
        format!("postgres@:{port}/postgres?host={folder}"),
        format!("?hostaddr=127.0.0.1&port={port}&user=postgres&dbname=postgres"),
        format!("postgres@localhost:{port}/postgres?target_session_attrs=primary&gssencmode=disable"),
        format!("postgres@127.0.0.1:{port}/postgres?keepalives_count=3&connect_timeout=30&client_encoding=UTF8"),
    ] {
        let url = format!("postgresql://{rest}");
        assert_eq!(postgres.sql(&url, "SELECT count(*) FROM avow.access_tokens"), "1");
        assert_eq!(site.ok(&format!("avow-verifier result-key --database {url}")), key);
    }
    site.export("PGSSLMODE", "require");
    assert!(site.run("avow-verifier result-key").stderr.contains("PGSSLMODE is set, but Avow does not read it"));
}

#[test]
#[ignore = "needs postgresql"]
fn a_silent_first_host_holds_up_no_dtls_push() {
    let postgres = Postgres::shared();
    let direct = postgres.new_database();
    let mut site = Site::on(&direct);
    site.init("pi", "");
    site.ok("avow-verifier device add pi.json");
    site.ok("avow-verifier release add 1.0 --model demo --component App=pi.bin");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.export("AVOW_DATABASE", direct.replace('@', &format!("@{},", silent.local_addr().unwrap())));
    let verifier = site.member("a", "--coap coaps://127.0.0.1:0");
    let line = format!("avow-attester run --dir pi --push {} --every 1s", verifier.uri());
    let _pusher = Daemon::start(&site, &line, "pushing");
    verifier.await_log("pi is trusted");
}

#[test]
#[ignore = "needs postgresql"]
fn two_verifiers_with_one_name_are_warned_and_one_that_follows_a_killed_run_is_not() {
    let (site, warning) = (Site::on_postgres(), "also called gw");
    let start = |dir: &str| {
        Daemon::start(&site, &format!("avow-verifier run --dir {dir} --name gw --lease 10m"), "challenging")
    };
    start("one").crash();
    let first = start("one");
    // Time for several renewals.
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(!first.log().contains(warning), "{}", first.log());
    let second = start("two");
    first.await_log(warning);
    second.await_log(warning);
}
