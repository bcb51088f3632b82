//! Behind PgBouncer.

use std::os::unix::fs::PermissionsExt;

use super::*;

/// A pool of `size` connections to a new database, and a site that uses it.
fn pooled(postgres: &Postgres, mode: &str, size: u32) -> (Site, Daemon) {
    let port = free_port();
    let site = Site::on(&format!("postgres://postgres@127.0.0.1:{port}/avow"));
    let url = postgres.new_database();
    let name = url.rsplit('/').next().unwrap();
    // It refuses to run as root.
    let user = if rustix::process::geteuid().is_root() { "user = nobody" } else { "" };
    let settings = format!(
        "[databases]\navow = host=127.0.0.1 port={} dbname={name} user=postgres\n[pgbouncer]\n{user}\n\
         listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
         pool_mode = {mode}\ndefault_pool_size = {size}\nserver_round_robin = 1\n",
        postgres.port
    );
    site.write("pgbouncer.ini", settings);
    std::fs::set_permissions(site.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    let pooler = Daemon::start(&site, "/usr/sbin/pgbouncer pgbouncer.ini", "process up");
    (site, pooler)
}

fn verifiers_and_commands_work(mode: &str, size: u32) {
    let postgres = Postgres::shared();
    let (site, _pooler) = pooled(&postgres, mode, size);
    let _attesters = ["changed", "revoked"].map(|name| site.approved_device(name, ""));
    let receiver = Receiver::start();
    let verifiers = ["a", "b"].map(|name| {
        add_webhook(&site, name, &receiver, "");
        site.member(name, "--every 1s --timeout 1s --lease 30s --http 127.0.0.1:0 --veraison")
    });
    await_roster(&site, &["a", "b"], |shares| shares == [1, 1]);
    site.write("changed.bin", "changed");
    site.ok("avow-verifier device revoke revoked");
    for (name, expected) in [("changed", "untrusted unknown-component"), ("revoked", "untrusted revoked-device")] {
        site.await_state(name, expected);
        let is_told = || receiver.events().iter().any(|event| summary(event) == expected);
        assert!(eventually(|| is_told().then_some(())).is_some(), "{expected}");
    }

    let opened = verifiers[0].web().post("/challenge-response/v1/newSession", "");
    let path = format!("/challenge-response/v1/{}", opened.header("location"));
    let client = verifiers[1].web().with("content-type", "application/psa-attestation-token");
    assert_eq!([(); 2].map(|()| client.post(&path, "no token").status), [200, 409]);
    for verifier in verifiers {
        assert!(!verifier.log().contains("prepared statement"), "{}", verifier.log());
        verifier.stop();
    }
}

#[test]
#[ignore = "needs postgresql and pgbouncer"]
fn in_session_mode() {
    verifiers_and_commands_work("session", 60);
}

#[test]
#[ignore = "needs postgresql and pgbouncer"]
fn in_transaction_mode_with_fewer_connections_than_clients() {
    verifiers_and_commands_work("transaction", 4);
}

#[test]
#[ignore = "needs postgresql and pgbouncer"]
fn statement_mode_is_refused_with_the_remedy() {
    let postgres = Postgres::shared();
    let (site, _pooler) = pooled(&postgres, "statement", 4);
    site.refused("avow-verifier token add ops", "pool_mode to transaction or session");
}
