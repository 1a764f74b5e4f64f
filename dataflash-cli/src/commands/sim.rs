//! `sim`: a simulated chip is served as a serprog programmer.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use dataflash_core::Part;

use crate::host::{file, text};
use crate::link::serprog::server::Server;
use crate::link::spec::Spec;
use crate::values::{WrongCall, parse};

#[derive(clap::Args)]
pub struct Args {
    /// A file to start from, and to save to when a client leaves; it is made if it is missing
    image: Option<PathBuf>,
    /// The part, such as at45db161e [default: by the image's size]
    #[arg(long, value_parser = parse::chip, required_unless_present = "image")]
    chip: Option<Part>,
    /// The bytes in a page [default: by the image's size, or as shipped]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    page_size: Option<usize>,
    /// A loopback address; port 0 takes any free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", value_parser = parse::loopback)]
    listen: SocketAddr,
}

pub fn run(args: &Args) -> Result<()> {
    let path = args.image.as_deref();
    let image = path.filter(|path| path.exists()).map(file::read).transpose()?;
    let spec = choose_spec(args, image.as_deref())?;
    let sim = spec.simulate(image.as_deref())?;
    let listener =
        TcpListener::bind(args.listen).with_context(|| format!("cannot listen on {}", args.listen))?;
    let server = Server::new(&sim, path, image)?;
    text::lines([format!("Serving an {spec} at serprog:{}", listener.local_addr()?)])?;
    server.run(&listener)
}

fn choose_spec(args: &Args, image: Option<&[u8]>) -> Result<Spec> {
    let len = image.map(<[u8]>::len);
    let fitting = match args.chip {
        Some(part) => Spec::modes(part).to_vec(),
        None => Spec::fitting(len.unwrap_or_default(), None),
    };
    let suits = |spec: &Spec| {
        Some(spec.capacity()) == len && args.page_size.is_none_or(|size| size == spec.page_size)
    };
    match (fitting.into_iter().filter(suits).collect::<Vec<_>>().as_slice(), args.chip) {
        ([spec], _) => Ok(*spec),
        (_, Some(part)) => Spec::new(part, args.page_size),
        _ => bail!(WrongCall("the image does not tell the part; name it with --chip".into())),
    }
}
