//! Files, folders and littlefs2.

mod calls;
mod folders;
mod handles;
mod littlefs2;
mod superblock;
