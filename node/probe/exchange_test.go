package probe

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"outrider/internal/testenv"
)

func TestBucketLimitsAllAndServesTheUrgentFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rate, burst = 100, 25
		b, began := newBucket(rate), time.Now()
		var takers sync.WaitGroup
		for range burst + 3*rate {
			takers.Go(func() { check(t, b.take(t.Context(), false)) })
		}
		synctest.Wait()
		for range rate {
			check(t, b.take(t.Context(), true))
		}
		testenv.Equal(t, time.Since(began).Round(time.Millisecond), time.Second)
		hurried, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		testenv.Equal(t, errors.Is(b.take(hurried, true), context.DeadlineExceeded), true)
		takers.Wait()
		testenv.Equal(t, time.Since(began).Round(time.Millisecond), 4*time.Second)
	})
}

// pend returns a function that delivers a packet, and tells what it did for one pending probe.
func pend(sent packet) func(in packet) outcome {
	return func(in packet) outcome {
		p := &Prober{bucket: newBucket(1)}
		e := &exchange{prober: p, replies: make(chan reply, 1)}
		p.pending = map[key]*flight{keyOf(sent): {packet: sent, exchange: e}}
		p.deliver(in, time.Now())
		close(e.replies)
		r := <-e.replies
		if r.outcome == answered && r.protocol == unix.IPPROTO_TCP {
			r.traits()
		}
		return r.outcome
	}
}

func TestOnlyWhoSawAProbeCanAnswerIt(t *testing.T) {
	for _, at := range families {
		header := packet{from: at(1, 1), to: at(2, 2), ttl: 1, id: 7}
		for _, build := range []func(packet) packet{
			func(p packet) packet { return p.echo(1) }, func(p packet) packet { return p.syn(1, 2) }, func(p packet) packet { return p.datagram(1, 2) },
		} {
			sent, icmp := build(header), header.echo(1).protocol
			deliver := pend(sent)
			expiry := func(quote []byte) packet {
				kind := map[bool]byte{true: icmpExpired, false: icmp6Expired}[sent.to.Is4()]
				return packet{from: at(3, 1), protocol: icmp, payload: append([]byte{kind, 0, 0, 0, 0, 0, 0, 0}, quote...)}
			}
			testenv.Equal(t, deliver(expiry(sent.marshal())), expired)
			if sent.to.Is4() {
				testenv.Equal(t, deliver(expiry(sent.marshal()[:20+shortHeader])), expired)
			}
			// A forger who has guessed 16 bits has neither the rest nor the ID.
			guess := build(header)
			guess.id++
			copy(guess.payload[6:8], sent.payload[6:8])
			for length := range len(guess.marshal()) + 1 {
				testenv.Equal(t, deliver(expiry(guess.marshal()[:length])), silent)
			}
		}
		sent := header.echo(1)
		answer := packet{from: sent.to, protocol: sent.protocol, payload: bytes.Clone(sent.payload)}
		answer.payload[0] = map[bool]byte{true: icmpEchoReply, false: icmp6EchoReply}[sent.to.Is4()]
		testenv.Equal(t, pend(sent)(answer), answered)
		testenv.Equal(t, pend(sent)(packet{from: at(3, 1), protocol: answer.protocol, payload: answer.payload}), silent)
		answer.payload[12]++
		testenv.Equal(t, pend(sent)(answer), silent)
		// Routers that balance by the checksum see one flow.
		testenv.Equal(t, header.echo(1).payload[:6], sent.payload[:6])
	}
}

// FuzzSYNACK checks that no options, however broken, keep an answer from counting.
func FuzzSYNACK(f *testing.F) {
	for _, options := range [][]byte{synOffer, {8}, {8, 0}, {8, 10, 1}, {3, 2}} {
		f.Add(options, byte(0xf0))
	}
	sent := packet{from: v4(1, 1), to: v4(2, 2)}.syn(1, 2)
	f.Fuzz(func(t *testing.T, options []byte, offset byte) {
		answer := packet{from: sent.to, to: sent.from}.segment(2, 1, 0, flagSYN|flagACK, options)
		wire.PutUint32(answer.payload[8:], keyOf(sent).nonce+1)
		answer.payload[12] = offset
		testenv.Equal(t, pend(sent)(answer), answered)
	})
}
