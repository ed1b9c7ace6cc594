//! A Mosquitto that the edge sets up and runs: TLS for terminals, a password for each, and the shipped ACL.

use std::{
    env,
    io::{self, BufRead, BufReader},
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    str::FromStr,
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::{Lock, Throttle};
use alpine_https::Authority;
use alpine_protocol::Digest;
use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest as _, Sha512};

use crate::internal::{fleet::Fleet, records::Terminal};

/// The edge's MQTT user. No terminal's name can have a dot.
pub(crate) const EDGE_USER: &str = "alpine.edge";
const SHIPPED: &str = include_str!("../../../deploy/mosquitto.conf");
const ACL: &str = include_str!("../../../deploy/alpine.acl");
const START_PATIENCE: Duration = Duration::from_secs(30);

/// Where terminals reach the broker: `HOST` or `HOST:PORT`.
#[derive(Debug, Clone)]
pub struct BrokerAddress {
    /// A name, or an address without brackets.
    host: String,
    port: u16,
}

/// The broker's files and its process, which ends with the edge's.
pub(crate) struct Mosquitto {
    /// Where the edge itself connects, without TLS.
    pub local: SocketAddr,
    pub password: String,
    program: PathBuf,
    folder: PathBuf,
    process: Mutex<Option<Child>>,
}

impl FromStr for BrokerAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let usage = "give the name or address that terminals reach this machine by, as HOST or HOST:PORT";
        let url = url::Url::parse(&format!("mqtts://{text}")).context(usage)?;
        let host = url.host_str().context(usage)?.trim_matches(['[', ']']);
        let is_plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-:".contains(&byte));
        let is_reachable = !host.parse().is_ok_and(|address: IpAddr| address.is_unspecified());
        ensure!(
            is_plain && is_reachable && !text.contains(['/', '@', '?', '#']) && url.port() != Some(0),
            usage
        );
        Ok(Self { host: host.into(), port: url.port().unwrap_or(8883) })
    }
}

impl BrokerAddress {
    pub(crate) fn url(&self) -> String {
        let Self { host, port } = self;
        if host.contains(':') { format!("mqtts://[{host}]:{port}") } else { format!("mqtts://{host}:{port}") }
    }

    /// What the listener binds: every interface, unless terminals are to reach it by loopback.
    fn interface(&self) -> &str {
        let is_loopback =
            self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if is_loopback { &self.host } else { "" }
    }
}

impl Mosquitto {
    /// Writes the set-up into the folder `mosquitto` of `data`.
    pub(crate) fn set_up(data: &Path, address: &BrokerAddress, authority: &Authority) -> Result<Self> {
        let folders = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect::<Vec<_>>();
        let mut programs =
            folders.into_iter().chain(["/usr/sbin".into()]).map(|folder| folder.join("mosquitto"));
        let program = programs.find(|program| program.is_file());
        let program = program.context("--mosquitto needs Mosquitto 2; on Debian, `apt install mosquitto`")?;
        let local = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let folder = data.join("mosquitto");
        alpine_files::create_private_dir(&folder)?;
        authority.issue("broker", &address.host)?;
        alpine_files::replace(&folder.join("alpine.acl"), ACL.as_bytes())?;
        alpine_files::replace(&folder.join("mosquitto.conf"), configuration(address, local).as_bytes())?;
        let password = Digest(rand::random()).to_string();
        Ok(Self {
            local,
            password,
            program: std::path::absolute(program)?,
            folder,
            process: Mutex::default(),
        })
    }

    /// Starts the broker, unless it runs.
    pub(crate) fn keep_running(&self, fleet: &Fleet) -> Result<()> {
        let mut process = self.process.locked();
        match process.as_mut().map(Child::try_wait).transpose()? {
            Some(None) => return Ok(()),
            Some(Some(status)) => tracing::error!("Mosquitto has ended ({status}), and is started again"),
            None => {}
        }
        *process = None;
        self.write_passwords(fleet)?;
        *process = Some(self.launch()?);
        Ok(())
    }

    /// Lets in the terminals on the roster. Mosquitto then hangs up on any other.
    pub(crate) fn follow_roster(&self, fleet: &Fleet) -> Result<()> {
        let mut process = self.process.locked();
        self.write_passwords(fleet)?;
        if let Some(child) = process.as_mut()
            && child.try_wait()?.is_none()
        {
            ask_to_reload(child)?;
        }
        Ok(())
    }

    /// Ends the broker, which keeps nothing.
    pub(crate) fn stop(&self) {
        if let Some(mut child) = self.process.locked().take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    fn write_passwords(&self, fleet: &Fleet) -> Result<()> {
        let line =
            |terminal: Terminal| Some(password_line(terminal.name.as_str(), &terminal.identity.password?));
        let terminals = fleet.queries.each_terminal(None, line)?;
        let lines: String =
            terminals.into_iter().flatten().chain([password_line(EDGE_USER, &self.password)]).collect();
        alpine_files::replace_secret(&self.folder.join("alpine.passwd"), lines.as_bytes())
    }

    /// The edge has just written these files, and Mosquitto runs as the same user. So something else bars it.
    fn apparmor_hint(&self, log: &str) -> Option<String> {
        let data = self.folder.parent()?.canonicalize().ok().filter(|_| log.contains("Unable to open"))?;
        Some(format!(
            "\nIf AppArmor confines Mosquitto, as on Ubuntu, add these lines to /etc/apparmor.d/local/mosquitto, and run \
             `apparmor_parser -r /etc/apparmor.d/mosquitto`:\n  \"{0}/mosquitto/*\" r,\n  \"{0}/tls/broker.*\" r,",
            data.display()
        ))
    }

    fn launch(&self) -> Result<Child> {
        let mut command = Command::new(&self.program);
        command.args(["-c", "mosquitto.conf"]).current_dir(&self.folder);
        // In a group of its own, it outlives a Ctrl-C by long enough to carry the last receipts.
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0);
        end_with_this_thread(&mut command);
        let mut child = command.spawn().with_context(|| format!("cannot run {}", self.program.display()))?;
        let log = child.stderr.take().context("Mosquitto has no log")?;
        let started = Instant::now();
        while TcpStream::connect(self.local).is_err() {
            if child.try_wait()?.is_some() || started.elapsed() > START_PATIENCE {
                let _ = child.kill().and_then(|()| child.wait());
                let said = io::read_to_string(log)?;
                bail!(
                    "Mosquitto does not start: {}{}",
                    said.trim(),
                    self.apparmor_hint(&said).unwrap_or_default()
                );
            }
            thread::sleep(Duration::from_millis(10));
        }
        thread::Builder::new().name("mosquitto".into()).spawn(move || {
            let mut warnings = Throttle::warnings();
            for line in BufReader::new(log).split(b'\n').map_while(Result::ok).filter(|_| warnings.admit()) {
                tracing::warn!("Mosquitto: {}", String::from_utf8_lossy(&line));
            }
        })?;
        Ok(child)
    }
}

impl Drop for Mosquitto {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The shipped settings up to their listeners, and then this broker's own. The edge's listener comes
/// last, so that both are open once it answers.
fn configuration(address: &BrokerAddress, local: SocketAddr) -> String {
    let general = SHIPPED.lines().take_while(|line| !line.starts_with("listener"));
    let general: Vec<_> = general.filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    [
        "# The edge writes this file at each start, and runs Mosquitto in this folder.",
        &general.join("\n").replace("/etc/mosquitto/", ""),
        "log_timestamp false",
        "# If the edge is run as root, Mosquitto must stay root to read the edge's files. Otherwise this does nothing.",
        "user root",
        &format!("listener {} {}", address.port, address.interface()),
        "certfile ../tls/broker.pem",
        "keyfile ../tls/broker.key",
        "use_username_as_clientid true",
        &format!("listener {} {}\n", local.port(), local.ip()),
    ]
    .join("\n")
}

/// Mosquitto's `$6$` form: SHA-512 of the password and a salt. These passwords are random, so they need no
/// slow hash, and Mosquitto checks every connected terminal's at each reload.
fn password_line(user: &str, password: &str) -> String {
    let salt: [u8; 12] = rand::random();
    let hash = Sha512::new().chain_update(password).chain_update(salt).finalize();
    format!("{user}:$6${}${}\n", BASE64_STANDARD.encode(salt), BASE64_STANDARD.encode(hash))
}

/// Even `kill -9` of the edge then leaves no broker behind, holding the port.
#[expect(unsafe_code, reason = "the standard library has no way to ask for this")]
fn end_with_this_thread(command: &mut Command) {
    let ask = || {
        // SAFETY: this option of `prctl` takes a number, and touches no memory.
        let outcome = unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
        if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    };
    // SAFETY: between fork and exec, `ask` makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}

#[expect(unsafe_code, reason = "the standard library sends no signal but SIGKILL")]
fn ask_to_reload(child: &Child) -> io::Result<()> {
    // SAFETY: `kill` touches no memory. The child has not been waited for, so its id is still its own.
    let outcome = unsafe { libc::kill(child.id() as libc::pid_t, libc::SIGHUP) };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
