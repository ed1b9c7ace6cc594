//! Tells a broker of MQTT 3.1.1 from one that merely hangs up.
//!
//! The client drops that version's CONNACK as an unfinished packet, so the question is put again by hand.

use std::time::Duration;

use rumqttc::{MqttOptions, Transport};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

/// A CONNECT of MQTT 5, with a clean start and no name.
const CONNECT: &[u8] = b"\x10\x0d\x00\x04MQTT\x05\x02\x00\x3c\x00\x00\x00";
/// What requirement 3.1.2-2 of MQTT 3.1.1 has a broker answer.
const UNACCEPTABLE_VERSION: [u8; 4] = [0x20, 2, 0, 1];
const PATIENCE: Duration = Duration::from_secs(10);

/// Whether the broker says that it does not speak MQTT 5. One behind TLS is not asked.
pub(crate) async fn is_too_old(options: &MqttOptions) -> bool {
    let ask = async {
        let address =
            options.broker().tcp_address().filter(|_| matches!(options.transport(), Transport::Tcp))?;
        let mut broker = TcpStream::connect(address).await.ok()?;
        broker.write_all(CONNECT).await.ok()?;
        let mut answer = [0; 4];
        broker.read_exact(&mut answer).await.ok().map(|_| answer)
    };
    timeout(PATIENCE, ask).await == Ok(Some(UNACCEPTABLE_VERSION))
}
