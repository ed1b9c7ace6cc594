//! The signal strength by netlink, for kernels that are built without `/proc/net/wireless`.

use linux_raw_sys::netlink::{
    nl80211_attrs::{NL80211_ATTR_IFINDEX, NL80211_ATTR_IFNAME, NL80211_ATTR_IFTYPE, NL80211_ATTR_STA_INFO},
    nl80211_commands::{self, NL80211_CMD_GET_INTERFACE, NL80211_CMD_GET_STATION},
    nl80211_iftype::NL80211_IFTYPE_STATION,
    nl80211_sta_info::NL80211_STA_INFO_SIGNAL,
};
use neli::{
    consts::{nl::NlmF, socket::NlFamily},
    genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, NlattrBuilder},
    nl::{NlPayload, Nlmsghdr},
    router::synchronous::NlRouter,
    utils::Groups,
};

use super::wireless::Link;

type Message = Genlmsghdr<u8, u16>;

/// A connection to the kernel's wireless subsystem.
pub(super) struct Nl80211 {
    router: NlRouter,
    family: u16,
}

impl Nl80211 {
    /// `None` if the kernel has no such subsystem.
    pub(super) fn connect() -> Option<Self> {
        let (router, _) = NlRouter::connect(NlFamily::Generic, None, Groups::empty()).ok()?;
        let family = router.resolve_genl_family("nl80211").ok()?;
        Some(Self { router, family })
    }

    /// The link of `interface`, or of the first interface that has one.
    pub(super) fn link(&self, interface: Option<&str>) -> Option<Link> {
        let interfaces = self.dump(NL80211_CMD_GET_INTERFACE, None)?;
        let mut clients = interfaces.iter().filter_map(|message| client_index(message, interface));
        clients.find_map(|index| self.dump(NL80211_CMD_GET_STATION, Some(index))?.iter().find_map(link_of))
    }

    fn dump(&self, command: nl80211_commands, interface: Option<u32>) -> Option<Vec<Message>> {
        let kind = AttrTypeBuilder::default().nla_type(NL80211_ATTR_IFINDEX as u16).build().ok()?;
        let attribute =
            interface.map(|index| NlattrBuilder::default().nla_type(kind).nla_payload(index).build());
        let attributes = attribute.transpose().ok()?.into_iter().collect();
        let request: Message =
            GenlmsghdrBuilder::default().cmd(command as u8).version(1).attrs(attributes).build().ok()?;
        let answers = self.router.send(self.family, NlmF::DUMP, NlPayload::Payload(request)).ok()?;
        let answers = answers.map_while(Result::ok);
        Some(answers.filter_map(|answer: Nlmsghdr<u16, Message>| answer.get_payload().cloned()).collect())
    }
}

/// An interface's index, if it is a client and the `wanted` one. An access point's stations are others' links.
fn client_index(interface: &Message, wanted: Option<&str>) -> Option<u32> {
    let attributes = interface.attrs().get_attr_handle();
    let name: String = attributes.get_attr_payload_as_with_len(NL80211_ATTR_IFNAME as u16).ok()?;
    let kind: u32 = attributes.get_attr_payload_as(NL80211_ATTR_IFTYPE as u16).ok()?;
    let is_wanted = kind == NL80211_IFTYPE_STATION as u32 && wanted.is_none_or(|wanted| wanted == name);
    attributes.get_attr_payload_as(NL80211_ATTR_IFINDEX as u16).ok().filter(|_| is_wanted)
}

/// The quality is what the kernel would write in `/proc/net/wireless`: 0 to 70, from -110 to -40 dBm.
fn link_of(station: &Message) -> Option<Link> {
    let attributes = station.attrs().get_attr_handle();
    let information = attributes.get_nested_attributes::<u16>(NL80211_ATTR_STA_INFO as u16).ok()?;
    let signal: u8 = information.get_attr_payload_as(NL80211_STA_INFO_SIGNAL as u16).ok()?;
    let rssi_dbm = f64::from(signal.cast_signed());
    (rssi_dbm < 0.0).then_some(Link { rssi_dbm, quality: rssi_dbm.clamp(-110.0, -40.0) + 110.0 })
}

#[cfg(test)]
mod tests {
    use neli::FromBytesWithInput;

    use super::*;

    /// A length, a type, and a payload that is padded to four bytes; see netlink(7).
    fn attribute(kind: u16, payload: &[u8]) -> Vec<u8> {
        let mut bytes = [&(4 + payload.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), payload].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    }

    fn message(attributes: &[Vec<u8>]) -> Message {
        let bytes = [vec![0, 1, 0, 0], attributes.concat()].concat();
        Message::from_bytes_with_input(&mut std::io::Cursor::new(&bytes), bytes.len()).unwrap()
    }

    /// The numbers are those of `linux/nl80211.h`.
    #[test]
    fn a_clients_link_is_read_from_the_kernels_messages() {
        let interface = |kind: u32| {
            message(&[
                attribute(3, &9_u32.to_ne_bytes()),
                attribute(4, b"wlan0\0"),
                attribute(5, &kind.to_ne_bytes()),
            ])
        };
        assert_eq!(
            [None, Some("wlan0"), Some("wlan1")].map(|wanted| client_index(&interface(2), wanted)),
            [Some(9), Some(9), None]
        );
        assert_eq!(client_index(&interface(3), None), None);

        let information = [attribute(1, &[0; 4]), attribute(7, &(-61_i8).to_ne_bytes())].concat();
        for nested_flag in [0, 0x8000] {
            let station = message(&[attribute(6, &[2; 6]), attribute(21 | nested_flag, &information)]);
            assert_eq!(link_of(&station), Some(Link { rssi_dbm: -61.0, quality: 49.0 }));
        }
    }
}
