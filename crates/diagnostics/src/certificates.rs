//! What the TLS library's complaints about a certificate mean.

/// Words in rustls's errors, and what each means. The libraries around it pass most on only as text.
const CAUSES: [(&[&str], &str); 7] = [
    (
        &["UnsupportedCertVersion"],
        "a certificate is X.509 v1, which `openssl x509 -req` makes when it is given no extensions; \
         issue it again as X.509 v3, with a subjectAltName",
    ),
    (
        &["CaUsedAsEndEntity"],
        "the server shows a certificate authority's own certificate; give it one that the authority has issued",
    ),
    (
        &["UnknownIssuer", "BadSignature"],
        "the server's certificate is not from an authority that is trusted here",
    ),
    (
        &["NotValidForName", "not valid for name"],
        "the server's certificate is not for the name that it was reached by; its subjectAltName must list that",
    ),
    (
        &["NotValidYet", "not valid yet", "peer certificate: Expired", "certificate expired"],
        "the server's certificate is not valid at this date; check it, and this machine's clock",
    ),
    (&["CertificateRequired"], "the server demands a client certificate"),
    (&["UnknownCA", "BadCertificate"], "the server does not accept the client certificate"),
];

/// The cause in plain words, if `error` is about a certificate.
pub fn explain(error: &str) -> Option<&'static str> {
    CAUSES.iter().find(|(words, _)| words.iter().any(|word| error.contains(word))).map(|(_, cause)| *cause)
}

/// `error`, led by its cause in plain words if it is about a certificate.
pub fn explained(error: anyhow::Error) -> anyhow::Error {
    match explain(&format!("{error:#}")) {
        Some(cause) => error.context(cause),
        None => error,
    }
}
