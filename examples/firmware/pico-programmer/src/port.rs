//! A USB CDC class as one embedded-io stream.

use embassy_usb::class::cdc_acm::{BufferedReceiver, CdcAcmClass, CdcAcmError, Sender};
use embassy_usb::driver::Driver;
use embedded_io_async::{ErrorType, Read, Write};

pub const PACKET: usize = 64;

pub struct Port<'d, D: Driver<'d>> {
    sender: Sender<'d, D>,
    receiver: BufferedReceiver<'d, D>,
    last_packet_was_full: bool,
}

impl<'d, D: Driver<'d>> Port<'d, D> {
    pub fn new(class: CdcAcmClass<'d, D>, packet: &'d mut [u8; PACKET]) -> Self {
        let (sender, receiver) = class.split();
        Self { sender, receiver: receiver.into_buffered(packet), last_packet_was_full: false }
    }

    pub async fn wait_for_host(&mut self) {
        self.receiver.wait_connection().await;
    }
}

impl<'d, D: Driver<'d>> ErrorType for Port<'d, D> {
    type Error = CdcAcmError;
}

impl<'d, D: Driver<'d>> Read for Port<'d, D> {
    async fn read(&mut self, bytes: &mut [u8]) -> Result<usize, CdcAcmError> {
        loop {
            // A zero-length packet from the host must not pass for the end of the stream.
            let len = self.receiver.read(bytes).await?;
            if len > 0 || bytes.is_empty() {
                return Ok(len);
            }
        }
    }
}

impl<'d, D: Driver<'d>> Write for Port<'d, D> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, CdcAcmError> {
        let len = self.sender.write(bytes).await?;
        self.last_packet_was_full = len == PACKET;
        Ok(len)
    }

    /// The host's USB driver holds data back until a packet that is not full ends the transfer.
    async fn flush(&mut self) -> Result<(), CdcAcmError> {
        if self.last_packet_was_full {
            self.write(&[]).await?;
        }
        Ok(())
    }
}
