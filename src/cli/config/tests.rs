use clap::{CommandFactory, FromArgMatches, Parser};

use super::*;

#[derive(Parser, Debug, PartialEq)]
enum Cli {
    Serve(Serve),
    Other {
        #[arg(long)]
        listen: Option<String>,
    },
}

#[derive(clap::Args, Debug, PartialEq, Default)]
struct Serve {
    #[arg(long)]
    listen: Option<String>,
    #[arg(long)]
    backend: Option<String>,
    #[arg(long, value_delimiter = ',')]
    peers: Vec<String>,
    #[arg(long)]
    max_connections: Option<u32>,
    #[arg(long)]
    json: bool,
    #[arg(long, hide_env_values = true)]
    token: Option<String>,
    #[arg(long)]
    token_file: Option<String>,
}

/// Runs `rowback serve FLAGS`. The word `FILE`, as a flag's or a variable's value, stands for a file with `contents`.
fn serve(flags: &str, variables: &[(&str, &str)], contents: impl AsRef<[u8]>) -> Result<Serve, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    let word = |word: &str| if word == "FILE" { file.path().into() } else { OsString::from(word) };
    let words = ["rowback", "serve"].into_iter().chain(flags.split_whitespace()).map(word).collect();
    let variables = variables.iter().map(|(name, value)| (name.to_string(), word(value))).collect();
    let command = extend(Cli::command());
    let line = complete(&command, words, &variables).map_err(|error| format!("{error:#}"))?;
    let matches = command.try_get_matches_from(line.words).map_err(|error| error.to_string())?;
    match Cli::from_arg_matches(&matches).unwrap() {
        Cli::Serve(serve) => Ok(serve),
        other => panic!("{other:?}"),
    }
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn a_flag_beats_a_variable_which_beats_a_table_which_beats_the_top_of_the_file() {
    let file = "listen = 'top'\n[serve]\nlisten = 'table'\n[other]\nlisten = 'not ours'";
    let listen = |flags, variable, file| serve(flags, &[("ROWBACK_LISTEN", variable)], file).unwrap().listen.unwrap();
    assert_eq!(listen("--config FILE --listen flag", "variable", file), "flag");
    assert_eq!(listen("--config FILE --listen=serve", "variable", file), "serve");
    assert_eq!(listen("--config FILE", "variable", file), "variable");
    assert_eq!(listen("--config FILE", "", file), "table");
    assert_eq!(listen("--config FILE", "", "listen = 'top'\n[other]\nlisten = 'not ours'"), "top");
}

#[test]
fn lists_numbers_and_switches_come_from_files_and_variables() {
    let peers = vec!["a".into(), "b".into()];
    let expected = Serve { peers, max_connections: Some(7), json: true, ..Serve::default() };
    let file = "peers = ['a', 'b']\nmax_connections = 7\njson = true";
    assert_eq!(serve("", &[("ROWBACK_CONFIG", "FILE")], file).unwrap(), expected);
    let variables = [("ROWBACK_PEERS", "a,b"), ("ROWBACK_MAX_CONNECTIONS", "7"), ("ROWBACK_JSON", "1")];
    assert_eq!(serve("", &variables, "").unwrap(), expected);
    assert!(!serve("--config FILE", &[("ROWBACK_JSON", "false")], file).unwrap().json);
    assert_eq!(serve("", &[("ROWBACK_JSON", "maybe")], "").unwrap_err(), "ROWBACK_JSON must be true or false");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "# caf\u{e9}\r\nlisten = \"\u{e9}:1\"\r\n";
    let marked = format!("\u{feff}{text}");
    for contents in [
        text.into(),
        text.replace("\r\n", "\r").into_bytes(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
    ] {
        assert_eq!(serve("--config FILE", &[], contents).unwrap().listen.unwrap(), "\u{e9}:1");
    }
}

#[test]
fn a_bad_file_is_explained_without_its_values() {
    for (contents, expected) in [
        (&b"max-conections = 1"[..], "unknown key max-conections; the nearest known one is max-connections"),
        (b"[other]\nbackend = 'hunter2'", "unknown key other.backend; the nearest known one is"),
        (b"[srve]\nlisten = 'hunter2'", "unknown table [srve]; the nearest known one is serve"),
        (b"\nbackend = hunter2", "line 2: "),
        (b"\n\nbackend = 'hunter2\xe9'", "line 3 is not UTF-8"),
        ("backend\u{a0}= 'hunter2'".as_bytes(), "non-breaking space"),
        (b"max_connections = 1\nmax-connections = 2", "max-connections is set twice"),
        (b"peers = [['hunter2']]", "peers must be a string"),
    ] {
        let message = serve("--config FILE", &[], contents).unwrap_err();
        assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_secret_comes_from_a_file_without_its_line_end() {
    let backend =
        |flags, variables| serve(flags, variables, "\u{feff}p@ss word\r\n").map(|serve| serve.backend.unwrap());
    assert_eq!(backend("--backend-file FILE", &[("ROWBACK_BACKEND", "weaker")]).unwrap(), "p@ss word");
    assert_eq!(backend("", &[("ROWBACK_BACKEND_FILE", "FILE")]).unwrap(), "p@ss word");
    assert_eq!(backend("--backend flag", &[("ROWBACK_BACKEND_FILE", "FILE")]).unwrap(), "flag");
    let both = backend("--backend flag --backend-file FILE", &[]);
    assert_eq!(both.unwrap_err(), "--backend and --backend-file are both set; keep one");
    assert!(serve("--backend-file FILE", &[], "\n").unwrap_err().ends_with("is empty"));
}

#[test]
fn a_command_that_reads_a_secret_itself_gets_only_the_stronger_of_value_and_file() {
    let token = |flags, variable| serve(flags, &[variable], "").map(|serve| (serve.token, serve.token_file)).unwrap();
    assert_eq!(token("--token-file path", ("ROWBACK_TOKEN", "weaker")), (None, Some("path".into())));
    assert_eq!(token("--token flag", ("ROWBACK_TOKEN_FILE", "weaker")), (Some("flag".into()), None));
    assert_eq!(token("", ("ROWBACK_TOKEN_FILE", "path")), (None, Some("path".into())));
}

fn warnings(name: &str, value: &str) -> Vec<String> {
    let variables = HashMap::from([(name.into(), value.into())]);
    variables::warnings(&extend(Cli::command()), &variables).into_iter().collect()
}

#[test]
fn an_unknown_variable_is_named_with_the_nearest_known_one_and_without_its_value() {
    for (name, nearest) in [
        ("ROWBACK_MAX_CONECTIONS", "ROWBACK_MAX_CONNECTIONS"),
        ("ROWBACK_BACKENDFILE", "ROWBACK_BACKEND_FILE"),
        ("rowback_token", "ROWBACK_TOKEN"),
    ] {
        let expected = format!("the variable {name} is unknown, and is ignored; the nearest known one is {nearest}");
        assert_eq!(warnings(name, "hunter2"), [expected]);
    }
    assert_eq!(warnings("ROWBACK_PORT", "3307").len(), 1);
}

#[test]
fn variables_of_any_command_of_tests_and_of_kubernetes_get_no_warning() {
    for name in [
        "PATH",
        "ROWBACK_PEERS",
        "ROWBACK_CONFIG",
        "ROWBACK_BACKEND_FILE",
        "ROWBACK_TEST_SEED",
        "ROWBACK_PORT",
        "ROWBACK_SERVICE_HOST",
        "ROWBACK_COORDINATOR_SERVICE_PORT_HTTP",
        "ROWBACK_COORDINATOR_PORT_7400_TCP",
        "ROWBACK_COORDINATOR_PORT_7400_TCP_ADDR",
    ] {
        assert_eq!(warnings(name, "tcp://127.0.0.1:7400"), [""; 0], "{name}");
    }
}
