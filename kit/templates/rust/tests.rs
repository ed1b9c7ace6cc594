//! `cargo test` runs these on this machine, with no WebAssembly target.

use alpine_sdk::testing::Trial;

use super::*;

#[test]
fn the_risk_follows_the_threat() -> Result<()> {
    let mut trial = Trial::<Threat>::start("{}")?;
    assert_eq!(trial.risk(&[("threat", 0.9)])?, 0.9);
    assert_eq!(trial.risk(&[("threat", 7.0)])?, 1.0);
    Ok(())
}

#[test]
fn the_owner_sets_the_risk_without_a_signal() -> Result<()> {
    assert_eq!(Trial::<Threat>::start(r#"{"unmeasured": 0.8}"#)?.risk(&[])?, 0.8);
    assert!(Trial::<Threat>::start(r#"{"unmesured": 0.8}"#).is_err());
    Ok(())
}
