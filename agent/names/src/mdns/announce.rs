//! Announces what open apertures carry, and the agent's own services, on the room's network.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, sleep_until};

use super::advert::Advert;
use super::far::far_adverts;
use super::responder::Responder;
use super::socket::{self, MAX_RECEIVED};
use crate::ask::Opening;
use crate::horizon::View;
use crate::{NameService, Task};

const BROWSE_EVERY: Duration = Duration::from_secs(3);

/// Announces until the task is dropped, and then says goodbye.
pub fn announce_far_services(service: &NameService, interface: &str) -> io::Result<Task> {
    let (links, responder) = (socket::join(interface)?, Responder::default());
    Ok(Task::spawn(
        Announcer { links, responder, far_rooms: Vec::new(), own: Vec::new() }.run(service.watch()),
    ))
}

struct Announcer {
    links: [(UdpSocket, SocketAddr); 2],
    responder: Responder,
    far_rooms: Vec<FarRoom>,
    own: Vec<Advert>,
}

struct FarRoom {
    opening: Arc<Opening>,
    title: String,
    adverts: Vec<Advert>,
    _browsing: Task,
}

impl Announcer {
    async fn run(mut self, mut view: watch::Receiver<Arc<View>>) {
        let (sender, mut browsed) = mpsc::channel(4);
        let (mut v4, mut v6) = (vec![0; MAX_RECEIVED], vec![0; MAX_RECEIVED]);
        view.mark_changed();
        loop {
            let due = self.responder.poll_timeout();
            tokio::select! {
                // A closing goes before any question that could still be answered from it.
                biased;
                Ok(()) = view.changed() => {
                    let view = view.borrow_and_update().clone();
                    self.follow(&view, &sender);
                    self.advertise();
                }
                Some((opening, adverts)) = browsed.recv() => {
                    if let Some(room) = self.far_rooms.iter_mut().find(|it| Arc::ptr_eq(&it.opening, &opening)) {
                        room.adverts = adverts;
                        self.advertise();
                    }
                }
                () = sleep_until(due.unwrap_or_else(Instant::now).into()), if due.is_some() => {
                    self.responder.handle_timeout(Instant::now());
                }
                (packet, source) = receive(&self.links, &mut v4, &mut v6) => {
                    self.responder.handle_packet(packet, source, Instant::now(), chance());
                }
            }
            self.transmit();
        }
    }

    fn follow(&mut self, view: &View, browsed: &mpsc::Sender<(Arc<Opening>, Vec<Advert>)>) {
        self.own.clear();
        for (name, addresses, services) in view.table.read().announced() {
            self.own.extend(services.iter().map(|service| Advert::own(&name, addresses, service)));
        }
        self.far_rooms.retain(|room| view.open.iter().any(|opening| Arc::ptr_eq(opening, &room.opening)));
        for opening in view.open.iter().filter(|opening| opening.zone.is_some()) {
            // Two outer names may lead to one room, whose gateway lists what both carry.
            if self.far_rooms.iter().any(|room| room.opening.zone == opening.zone) {
                continue;
            }
            let label = opening.far.suffix.split('.').next().unwrap_or_default();
            let mut titles = (1..).map(|n| if n == 1 { label.to_owned() } else { format!("{n}, {label}") });
            let title =
                titles.find(|title| self.far_rooms.iter().all(|it| it.title != *title)).unwrap_or_default();
            let (far, room, browsed) = (opening.clone(), title.clone(), browsed.clone());
            let _browsing = Task::spawn(async move {
                loop {
                    if let Some(adverts) = far_adverts(&far, &room).await {
                        _ = browsed.send((far.clone(), adverts)).await;
                    }
                    sleep(BROWSE_EVERY).await;
                }
            });
            self.far_rooms.push(FarRoom { opening: opening.clone(), title, adverts: Vec::new(), _browsing });
        }
    }

    fn advertise(&mut self) {
        let adverts = self.far_rooms.iter().flat_map(|room| &room.adverts).chain(&self.own);
        self.responder.handle_adverts(adverts.cloned().collect(), Instant::now(), chance());
    }

    fn transmit(&mut self) {
        while let Some(packet) = self.responder.poll_transmit() {
            let (socket, group) = &self.links[packet.link];
            // Past tokio, which knows no socket to be writable while it shuts down. What is lost is asked for again.
            _ = SockRef::from(socket).send_to(&packet.bytes, &packet.to.unwrap_or(*group).into());
        }
    }
}

impl Drop for Announcer {
    fn drop(&mut self) {
        self.responder.handle_adverts(Vec::new(), Instant::now(), 0);
        self.transmit();
    }
}

/// The next packet from either link, so that a flood on one does not hold up the other.
async fn receive<'a>(
    links: &[(UdpSocket, SocketAddr); 2],
    v4: &'a mut [u8],
    v6: &'a mut [u8],
) -> (&'a [u8], SocketAddr) {
    loop {
        tokio::select! {
            Ok((length, source)) = links[0].0.recv_from(v4) => return (&v4[..length], source),
            Ok((length, source)) = links[1].0.recv_from(v6) => return (&v6[..length], source),
            else => {}
        }
    }
}

fn chance() -> u32 {
    getrandom::u32().unwrap_or(0)
}
