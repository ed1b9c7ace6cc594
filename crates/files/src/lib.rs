//! The programs' files on disk: reads with a limit, and writes that survive a crash.

mod bounded;
mod durable;
mod encoding;
mod folders;

pub use bounded::{
    read, read_component, read_public_key, read_quorum, read_root, read_root_id, read_secret_key, read_text,
};
pub use durable::{
    create_secret, read_record, read_record_up_to, replace, replace_secret, write_record, write_record_in,
    write_secret_record,
};
pub use encoding::{Bytes, decode_text, gunzipped, to_ascii_compatible};
pub use folders::{create_private_dir, service_credential, user_dir};
