//! The ways to PostgreSQL: over TLS, and through PgBouncer.

use std::net::TcpStream;

use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    free_port, needs,
    postgres::{empty_database, port_of},
    process::Scratch,
    tool, until,
};

const SERVE: &str = "alpine-edge serve --data edge --listen 127.0.0.1:0 --broker-listen 127.0.0.1:0";

#[test]
fn a_database_over_tls_must_prove_who_it_is() {
    let authority = std::env::var("ALPINE_TEST_POSTGRES_CA").ok();
    let authority = needs("PostgreSQL's certificate, at ALPINE_TEST_POSTGRES_CA", authority);
    let (Some(authority), Some(database)) = (authority, empty_database("tls")) else { return };
    let scratch = Scratch::default();
    let serve = |url: &str| format!("{SERVE} --database '{url}'");
    let verified = format!("{database}?sslmode=verify-full&sslrootcert={authority}");
    for (command, cause) in [
        (serve(&format!("{database}?sslmode=require")), "not from an authority that is trusted"),
        (format!("PGSSLMODE=verify-full {}", serve(&database)), "not from an authority that is trusted"),
        (serve(&verified.replace("127.0.0.1", "localhost")), "not for the name that it was reached by"),
        (serve(&format!("{database}?sslrootcert=system")), "not from an authority that is trusted"),
        (serve(&format!("{database}?sslrootcert=system&sslmode=prefer")), "cannot go with"),
        (serve(&format!("{database}?sslmode=verify")), "sslmode must be"),
    ] {
        assert_says!(scratch.fail(&command), "cannot connect to the database", cause);
    }
    let encrypted = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
                     WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'";
    let required = format!("env SSL_CERT_FILE={authority} {}", serve(&format!("{database}?sslmode=require")));
    let of_the_system =
        format!("env SSL_CERT_FILE={authority} {}", serve(&format!("{database}?sslrootcert=system")));
    let keywords = format!("user=postgres dbname={}", database.rsplit('/').next().unwrap());
    let (port, closed) = (port_of(&database), free_port());
    let several = serve(&format!("host=127.0.0.1,127.0.0.1 port={closed},{port} {keywords}"));
    let folder = scratch.run(&format!("psql {database} -Atc 'SHOW unix_socket_directories'")).stdout;
    let by_socket = serve(&format!("host={} port={port} {keywords}", folder.trim()));
    for command in [&required, &of_the_system, &serve(&verified), &several, &by_socket] {
        let mut edge = scratch.start(command);
        edge.until_says("serving", 1);
        scratch.run("alpine-edge enrol a --data edge");
        assert_eq!(
            scratch.run(&format!("psql {database} -Atc \"{encrypted}\"")).stdout,
            if *command == by_socket { "f\n" } else { "t\n" }
        );
        scratch.run("sleep 1; alpine-edge backup --data edge");
    }
}

#[test]
fn pgbouncer_works_by_session_and_is_refused_by_name_otherwise() {
    let (Some(pgbouncer), Some(database)) = (tool("pgbouncer"), empty_database("pooled")) else { return };
    let user = database.split(['/', '@', ':']).nth(3).unwrap();
    let pooled = |settings: &str| {
        let scratch = Scratch::default();
        let port = free_port();
        let server = format!("host=127.0.0.1 port={} user={user}", port_of(&database));
        let listener =
            format!("listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any");
        scratch
            .write("pool.ini", format!("[databases]\n* = {server}\n[pgbouncer]\n{listener}\n{settings}\n"));
        // It refuses to run as root.
        let as_a_user = "$([ $UID != 0 ] || echo --user nobody)";
        let process = scratch.start(&format!("{} {as_a_user} pool.ini", pgbouncer.display()));
        until("PgBouncer listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        (process, format!("postgres://{user}@127.0.0.1:{port}/pooled"), scratch)
    };
    for settings in
        ["pool_mode = transaction", "pool_mode = statement\nserver_round_robin = 1\nmin_pool_size = 3"]
    {
        let (_pooler, url, scratch) = pooled(settings);
        assert_says!(
            scratch.fail(&format!("{SERVE} --database {url}")),
            "PgBouncer with pool_mode = transaction"
        );
    }
    let (_pooler, url, _scratch) = pooled("pool_mode = session");
    let fleet = Fleet::start_with(Broker::Embedded, &format!("--database {url}")).unwrap();
    assert_eq!(fleet.report("a", &mut fleet.reporting("a"), 3)["seq"], 2);
}
