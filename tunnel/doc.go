// Package tunnel spreads the packets between two hosts over all the paths
// between them, so that a single flow gets the bandwidth of several.
//
// The problem: ECMP pins a flow to one path, and spraying packets evenly fails
// once the paths are unequal, because the slowest then sets the pace of all.
//
// The idea: wrap each packet in UDP, whose source port picks the path. The rate
// at which a congested path delivers is the bandwidth available on it, so the
// receiver measures that rate and feeds it back, and the sender splits its
// packets in proportion. The receiver puts them back in order.
//
// The paper: "Achieving Optimal Edge-based Congestion-aware Load Balancing in
// Data Center Networks" (EMAN), by Weifeng Zhang, Dongfang Ling, Yuanrong Zhang,
// Pengfei Li and Guo Chen, IFIP Networking 2020.
//
// Where we differ:
//   - Most links do not mark, so loss counts as congestion, and so does a queue
//     that is longer than those of the other paths.
//   - A rate is measured over a round trip as well as over C_ratecalc packets,
//     since ten packets of one burst show the link's speed and not a share of it.
//   - A probe only raises a weight, by a factor that grows while no congestion
//     follows, since a token bucket passes a short train at any speed.
//   - Where paths do not mark, a weight falls in steps, as leaps would cost packets.
//   - Capacities are not configured: paths are equal until one is congested.
//   - The flags and fields that the paper leaves unused carry a packet count and
//     round-trip times for each path, which reveal loss and dead paths.
//   - A path too slow to pass a probe in a round trip has its weight raised without one,
//     once for each rate that shows room.
//   - Paths with longer round trips are used only while the shorter ones are full.
//   - A path whose queue is above the mean gets less than its weight until that drains.
//   - Where paths do not mark, weights also move so as to level the paths' queues.
//   - A path that loses packets at any load, or keeps failing, is set aside.
//   - A packet known to be lost is not waited for, and T_reorder by default
//     follows the delay between the paths.
//
// A [Tunnel] reads no clock and does no I/O. Most programs set
// stack.Config.Tunnel and never call it.
//
// It encrypts and authenticates the traffic of each [Peer] that has a PublicKey,
// and of no other. The protocol has had no outside audit.
package tunnel
