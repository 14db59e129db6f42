//! Small text files, as any editor saves them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const MAX_BYTES: usize = 1 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Every line then ends in `\n` alone.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() <= MAX_BYTES, "{} is over 1 MiB, so it can hardly be the right file", path.display());
    let text = decode(&bytes).with_context(|| path.display().to_string())?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_bytes..]) {
        Some(text) if !text.contains('\0') => Ok(text.into_owned()),
        None if encoding == UTF_8 => {
            bail!("line {} is not UTF-8; save the file as UTF-8", line_at(bytes, Encoding::utf8_valid_up_to(bytes)))
        }
        _ => bail!("the encoding is neither UTF-8 nor UTF-16; save the file as UTF-8"),
    }
}

/// Returns the number of the line that holds the byte at `offset`, counting from 1.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}
