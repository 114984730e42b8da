//! Nodes on loopback find each other, and keep their sessions through what befalls connections.

use std::{
    io::ErrorKind,
    net::{SocketAddr, TcpStream, UdpSocket},
    time::{Duration, Instant},
};

use bifrost_mesh::{Address, Admission, Event, Key, Mesh, Route, Target};
use bytes::Bytes;
use futures::future::select_all;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// A node whose card is its name. It admits everybody but "stranger", and relays for all but "guest".
struct Node {
    mesh: Mesh,
    peers: Vec<(String, Key)>,
    messages: Vec<Bytes>,
    datagrams: Vec<Bytes>,
    disconnections: usize,
    pongs: usize,
}

impl Node {
    fn new(name: &str, listen: Option<SocketAddr>, targets: Vec<Target>) -> Self {
        let mut secret = [0; 32];
        secret[..name.len()].copy_from_slice(name.as_bytes());
        let mut mesh = Mesh::new(secret, name.into(), name.to_owned().into()).expect("a mesh");
        mesh.listen(listen.as_slice(), vec![]);
        mesh.set_targets(targets);
        Self { mesh, peers: vec![], messages: vec![], datagrams: vec![], disconnections: 0, pongs: 0 }
    }

    async fn step(&mut self) {
        match self.mesh.next().await {
            Event::Knock(key, card) if card == "stranger" => self.mesh.dismiss(key),
            Event::Knock(key, card) => {
                let name = String::from_utf8_lossy(&card).into_owned();
                self.mesh.admit(key, Admission { may_relay: name != "guest", name: Some(name.clone()) });
                self.peers.push((name, key));
            }
            Event::Message(_, message) => self.messages.push(message),
            Event::Datagram(_, datagram) => self.datagrams.push(datagram),
            Event::Pong(..) => self.pongs += 1,
            Event::Rerouted(_) => {}
            Event::Disconnected(key) => {
                self.disconnections += 1;
                self.peers.retain(|peer| peer.1 != key);
            }
        }
    }

    fn key(&self, name: &str) -> Option<Key> {
        self.peers.iter().find(|peer| peer.0 == name).map(|peer| peer.1)
    }

    fn route(&self, name: &str) -> Option<Route> {
        self.mesh.route(self.key(name)?)
    }

    fn send(&mut self, name: &str, message: impl Into<Bytes>) {
        self.mesh.send(self.key(name).expect("a session"), message.into());
    }
}

async fn until(nodes: &mut [Node], what: &str, mut done: impl FnMut(&mut [Node]) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !done(nodes) {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        let steps = select_all(nodes.iter_mut().map(|node| Box::pin(node.step())));
        let _ = tokio::time::timeout(Duration::from_millis(20), steps).await;
    }
}

fn free_address() -> SocketAddr {
    let tcp = std::iter::repeat_with(|| std::net::TcpListener::bind("127.0.0.1:0")?.local_addr());
    tcp.flatten().find(|address| UdpSocket::bind(address).is_ok()).expect("a free port")
}

fn at(name: &str, address: SocketAddr) -> Target {
    Target { name: name.into(), addresses: vec![Address::Ip(address)], ..Target::default() }
}

fn through(name: &str, hub: SocketAddr) -> Vec<Target> {
    let far = Target { name: name.into(), via: vec!["hub".into()], ..Target::default() };
    vec![far, Target { standby: true, ..at("hub", hub) }]
}

fn met(nodes: &mut [Node]) -> bool {
    nodes[0].key("b").is_some() && nodes[1].key("a").is_some()
}

#[tokio::test]
async fn messages_datagrams_and_pings_reach_a_node_known_only_by_its_dns_name() {
    let address = free_address();
    let named = vec![Address::Name("localhost".into(), address.port())];
    let target = Target { name: "a".into(), addresses: named, ..Target::default() };
    let nodes = &mut [Node::new("a", Some(address), vec![]), Node::new("b", None, vec![target])];
    until(nodes, "they meet", met).await;

    let (a, large) = (nodes[1].key("a").unwrap(), Bytes::from(vec![7; 3 << 20]));
    nodes[1].send("a", large.clone());
    nodes[1].send("a", "after");
    nodes[1].mesh.datagram(a, "ciphertext".into());
    nodes[1].mesh.ping(a);
    until(nodes, "all arrive", |n| n[0].messages.len() == 2 && n[0].datagrams.len() == 1 && n[1].pongs == 1)
        .await;
    assert!(nodes[0].messages == [large, "after".into()]);
    assert_eq!(nodes[0].datagrams, ["ciphertext"]);
}

#[tokio::test]
async fn tcp_serves_where_udp_goes_unanswered() {
    let address = free_address();
    let _black_hole = UdpSocket::bind(address).unwrap();
    let nodes = &mut [Node::new("a", Some(address), vec![]), Node::new("b", None, vec![at("a", address)])];
    until(nodes, "they meet", met).await;
    assert_eq!(nodes[1].route("a"), Some(Route::Tcp(address)));
    let (_, cause) = nodes[0].mesh.listen_failures().next().unwrap();
    assert!(cause.contains("in use"), "{cause}");
}

#[tokio::test]
async fn a_node_that_is_too_busy_to_answer_is_dialled_once_and_not_again_and_again() {
    let busy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    busy.set_nonblocking(true).unwrap();
    let nodes = &mut [Node::new("b", None, vec![at("a", busy.local_addr().unwrap())])];
    let mut waiting = Vec::new();
    until(nodes, "it dials", |_| busy.accept().map(|dial| waiting.push(dial)).is_ok()).await;
    let first = Instant::now();
    until(nodes, "three more rounds have passed", |_| first.elapsed() > Duration::from_secs(7)).await;
    assert!(busy.accept().is_err());
}

#[tokio::test]
async fn idle_connections_make_way_for_a_member_and_only_the_oldest_are_closed() {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files.min(4096), most_files).unwrap();
    let address = free_address();
    let mut nodes = vec![Node::new("a", Some(address), vec![])];
    let is_closed = |idle: &TcpStream| {
        idle.peek(&mut [0]).map_or_else(|it| it.kind() != ErrorKind::WouldBlock, |n| n == 0)
    };
    let mut idle = Vec::new();
    // In steps, so that the kernel's own queue never overflows.
    until(&mut nodes, "twenty more than the limit are connected", |_| {
        idle.extend((0..19).map(|_| TcpStream::connect(address).unwrap()));
        idle.len() >= 532
    })
    .await;
    idle.iter().for_each(|idle| idle.set_nonblocking(true).unwrap());
    nodes.push(Node::new("b", None, vec![at("a", address)]));
    until(&mut nodes, "they meet", |nodes| met(nodes) && idle[..20].iter().all(is_closed)).await;
    assert!(!idle[30..].iter().any(is_closed), "they did not merely time out");
}

#[tokio::test]
async fn a_restarted_node_gets_a_fresh_session() {
    let address = free_address();
    let mut nodes = [Node::new("a", Some(address), vec![]), Node::new("b", None, vec![at("a", address)])];
    until(&mut nodes, "they meet", met).await;
    nodes[0].send("b", "before");
    until(&mut nodes, "it arrives", |n| n[1].messages.len() == 1).await;

    nodes[1] = Node::new("b", None, vec![at("a", address)]);
    until(&mut nodes, "they meet again", |n| n[0].disconnections > 0 && met(n)).await;
    nodes[0].send("b", "after");
    until(&mut nodes, "it arrives", |n| !n[1].messages.is_empty()).await;
    assert_eq!(nodes[1].messages, ["after"]);
}

#[tokio::test]
async fn a_stranger_never_sees_the_card_and_is_told_that_it_was_refused() {
    let address = free_address();
    let nodes =
        &mut [Node::new("a", Some(address), vec![]), Node::new("stranger", None, vec![at("a", address)])];
    until(nodes, "it is refused", |n| n[1].mesh.failure("a").is_some_and(|it| it.contains("hung up"))).await;
    assert!(nodes[1].peers.is_empty());
}

#[tokio::test]
async fn a_relayed_session_outlasts_idleness_and_size_and_moves_to_a_direct_path_without_loss() {
    let hub = free_address();
    let nodes = &mut [
        Node::new("a", None, through("b", hub)),
        Node::new("b", None, through("a", hub)),
        Node::new("hub", Some(hub), vec![]),
        Node::new("guest", None, through("a", hub)),
    ];
    until(nodes, "they meet", met).await;
    assert_eq!(nodes[0].route("b"), Some(Route::Relayed(nodes[0].key("hub").unwrap())));
    // libp2p by default closes a connection after 10 idle seconds, and a circuit after 128 KiB.
    let quiet = Instant::now();
    until(nodes, "they have been quiet", |_| quiet.elapsed() > Duration::from_secs(11)).await;
    nodes[1].send("a", vec![1; 1 << 20]);
    until(nodes, "it arrives", |n| n[0].messages.pop().is_some()).await;
    assert!(nodes[3].key("hub").is_some() && nodes[3].key("a").is_none(), "the guest may not be relayed");

    let direct = free_address();
    nodes[0].mesh.listen(&[direct], vec![]);
    nodes[1].mesh.set_targets(vec![at("a", direct)]);
    let mut sent = Vec::new();
    until(nodes, "the path is direct", |n| {
        sent.push(Bytes::from(sent.len().to_string()));
        n[1].send("a", sent[sent.len() - 1].clone());
        n[1].route("a").is_some_and(|route| route.address() == Some(direct))
    })
    .await;
    until(nodes, "all arrive", |n| n[0].messages.len() >= sent.len()).await;
    assert_eq!(nodes[0].messages, sent);
    assert_eq!(nodes[0].disconnections + nodes[1].disconnections, 0);
}
