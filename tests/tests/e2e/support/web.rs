//! An HTTP client that follows nothing and hides nothing.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;
use ureq::http::{HeaderMap, Request, Response};
use ureq::{Agent, Body};

#[derive(Clone)]
pub struct Web {
    pub base: String,
    pub token: String,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Expects whole problem details with these words.
    #[track_caller]
    pub fn problem(&self, status: u16, words: &str) {
        let problem = self.json(status);
        assert_eq!((self.header("content-type"), &problem["status"]), ("application/problem+json", &status.into()));
        assert!(problem["type"].is_string() && problem["title"].is_string(), "{problem}");
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
}

impl Web {
    pub fn new(base: &str) -> Self {
        Self { base: base.into(), token: String::new(), headers: Vec::new() }
    }

    pub fn anonymous(&self) -> Self {
        Self::new(&self.base)
    }

    pub fn bearing(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.anonymous().with("authorization", &format!("Bearer {token}")) }
    }

    pub fn with(&self, name: &str, value: &str) -> Self {
        Self { headers: [&self.headers[..], &[(name.into(), value.into())]].concat(), ..self.clone() }
    }

    fn open(&self, method: &str, path: &str, body: &[u8]) -> Result<Response<Body>, ureq::Error> {
        let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let agent = Agent::from(config.timeout_global(Some(Duration::from_secs(60))).build());
        if matches!(method, "POST" | "PUT" | "PATCH") {
            agent.run(request.body(body).unwrap())
        } else {
            agent.run(request.body(()).unwrap())
        }
    }

    /// The status, if the server lives to give one.
    pub fn try_post(&self, path: &str, body: impl ToString) -> Option<u16> {
        Some(self.open("POST", path, body.to_string().as_bytes()).ok()?.status().as_u16())
    }

    pub fn send(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> Reply {
        let (parts, mut body) = self.open(method, path, body.as_ref()).unwrap().into_parts();
        Reply { status: parts.status.as_u16(), headers: parts.headers, body: body.read_to_vec().unwrap() }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "")
    }

    pub fn post(&self, path: &str, body: impl ToString) -> Reply {
        self.send("POST", path, body.to_string())
    }

    /// The ID and the data of each server-sent event.
    pub fn events(&self, path: &str) -> impl Iterator<Item = (String, Value)> + use<> {
        let response = self.open("GET", path, &[]).unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let mut id = String::new();
        BufReader::new(response.into_body().into_reader()).lines().map(Result::unwrap).filter_map(move |line| {
            line.strip_prefix("id: ").into_iter().for_each(|given| id = given.into());
            Some((id.clone(), serde_json::from_str(line.strip_prefix("data: ")?).unwrap()))
        })
    }

    /// A connection on which these bytes have been sent.
    pub fn raw(&self, bytes: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.base.split_once("://").unwrap().1).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
        let _may_be_closed = stream.write_all(bytes.as_bytes());
        stream
    }

    /// All that comes until the server closes the connection.
    #[track_caller]
    pub fn rest(mut stream: TcpStream) -> String {
        let mut bytes = Vec::new();
        let end = stream.read_to_end(&mut bytes);
        assert!(!end.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock), "it is still open");
        String::from_utf8_lossy(&bytes).into()
    }
}
