package fingerprint

import (
	"math"
	"slices"
	"strings"
	"time"
)

const (
	minReadings = 3
	// A clock's rate is measured to within this share, and keeps to its nominal one within drift.
	rateSlack, drift = 0.1, 200e-6
	// maxRate is above a microsecond clock's. Only random values seem faster.
	maxRate = 2e6
	day     = 24 * time.Hour
	// wrongTime is how far two hosts' times of day must part to differ.
	wrongTime = 6 * clockSlack
	// linuxOptions are MSS, SACK and the timestamp, as Linux orders them.
	linuxOptions = "\x02\x04\x08"
)

// nominalRates are the ticks a second that stacks use.
var nominalRates = []float64{2, 10, 100, 200, 250, 300, 500, 1000, 1024}

// rates is the range of ticks a second that fits a clock's readings.
type rates struct{ low, high float64 }

func (r rates) has(rate float64) bool { return r.low <= rate && rate <= r.high }

// ratesOf fails unless one running clock explains all readings, which it cannot if each connection has its own offset.
func ratesOf(readings []Sample) (r rates, ok bool) {
	if len(readings) < minReadings || readings[0].Value == readings[len(readings)-1].Value {
		return r, false
	}
	r.high = math.Inf(1)
	for i, from := range readings {
		for _, to := range readings[i+1:] {
			if to.At <= from.At {
				return r, false
			}
			ticks := float64(to.Value - from.Value)
			r.low = max(r.low, (1-rateSlack)*(ticks-1)/(to.At+to.RTT-from.At).Seconds())
			if least := to.At - from.At - from.RTT; least > 0 {
				r.high = min(r.high, (1+rateSlack)*(ticks+1)/least.Seconds())
			}
		}
	}
	return r, r.low <= r.high && r.high <= maxRate
}

// apart returns the time from one print's reading to another's, and how far off that may be.
func apart(a, b Print, x, y Sample) (elapsed, slack time.Duration) {
	elapsed = b.Time.Add(y.At).Sub(a.Time.Add(x.At))
	return elapsed, clockSlack + x.RTT + y.RTT + time.Duration(drift*float64(elapsed.Abs()))
}

func compareTCPClocks(a, b Print) Likeness {
	ratesA, okA := ratesOf(a.TCPClock)
	ratesB, okB := ratesOf(b.TCPClock)
	if !okA || !okB {
		return Unknown
	}
	both := rates{max(ratesA.low, ratesB.low), min(ratesA.high, ratesB.high)}
	if both.low > 1.5*both.high {
		return Different
	}
	x, y := a.TCPClock[0], b.TCPClock[0]
	elapsed, slack := apart(a, b, x, y)
	for _, rate := range nominalRates {
		off := int32(y.Value - x.Value - uint32(int64(rate*elapsed.Seconds())))
		if both.has(rate) && slack < time.Minute && math.Abs(float64(off)) <= rate*slack.Seconds()+1 {
			return Same
		}
	}
	// The clocks are apart. A reboot explains that, and so does an offset for each peer.
	booted := float64(min(x.Value, y.Value)) < both.high*(concurrency+clockSlack).Seconds()
	return likeness(false, concurrent(a, b) && !booted && both.high < 900 && slices.ContainsFunc(nominalRates, both.has) && !a.mayOffset() && !b.mayOffset())
}

// mayOffset reports whether even a clock slower than 1000 Hz may have an offset for each peer, as in some Linux versions.
func (p Print) mayOffset() bool {
	return !slices.ContainsFunc(p.Ports, func(port Port) bool { return port.Open && !strings.HasPrefix(port.Options, linuxOptions) })
}

func (p Print) tellsTime() bool {
	r, ok := ratesOf(p.ICMPClock)
	return ok && r.has(1000) && int64(p.ICMPClock[0].Value) < day.Milliseconds()
}

func compareICMPClocks(a, b Print) Likeness {
	if !a.tellsTime() || !b.tellsTime() {
		return Unknown
	}
	x, y := a.ICMPClock[0], b.ICMPClock[0]
	elapsed, slack := apart(a, b, x, y)
	off := ((time.Duration(y.Value)-time.Duration(x.Value))*time.Millisecond - elapsed%day).Abs() % day
	off = min(off, day-off)
	return likeness(off <= min(slack, wrongTime), off > slack+wrongTime && concurrent(a, b))
}
