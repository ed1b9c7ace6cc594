//! `/proc/net/wireless`, in the forms that drivers write it.

#[derive(Debug, PartialEq)]
pub(super) struct Link {
    pub rssi_dbm: f64,
    /// In the driver's own units.
    pub quality: f64,
}

/// The link of `interface`, or of the first interface that has one.
pub(super) fn parse(table: &str, interface: Option<&str>) -> Option<Link> {
    table.lines().skip(2).find_map(|line| {
        let (name, columns) = line.split_once(':')?;
        // A dot after a number marks it as updated.
        let mut numbers =
            columns.split_whitespace().skip(1).map(|cell| cell.trim_end_matches('.').parse::<i16>().ok());
        let quality = numbers.next()??;
        let level = numbers.next()??;
        let rssi_dbm = match level {
            // 0 is an idle interface or an access point, and -256 is "unknown".
            -255..=-1 => level.into(),
            // A percentage, by the usual mapping of 0-100% to -100 to -50 dBm.
            1..=100 => f64::from(level) / 2.0 - 100.0,
            101..=255 => (level - 256).into(),
            _ => return None,
        };
        interface
            .is_none_or(|wanted| wanted == name.trim())
            .then_some(Link { rssi_dbm, quality: quality.into() })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_form_of_level() {
        let table = "header\nheader\n  ap0: 0000 0 0 0\nwlan0: 0000 50. -60. -256\nwlan1: 0000 90. 80. 0.\nwlan2: 0000 40. 186. 156.\n";
        let rssi = |interface| parse(table, interface).map(|link| link.rssi_dbm);
        assert_eq!(parse(table, None), Some(Link { rssi_dbm: -60.0, quality: 50.0 }));
        assert_eq!([Some("wlan1"), Some("wlan2"), Some("ap0")].map(rssi), [Some(-60.0), Some(-70.0), None]);
    }
}
