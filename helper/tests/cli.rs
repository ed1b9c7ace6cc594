//! Having a test here also makes `cargo test` build the program, which the end-to-end tests run.

use std::process::Command;

#[test]
fn prints_its_name_and_version() {
    let output = Command::new(env!("CARGO_BIN_EXE_alpine-helper")).arg("--version").output().unwrap();
    let expected = concat!("alpine-helper ", env!("CARGO_PKG_VERSION"), "\n");
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
}
