package alone

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"outrider/internal/message"
)

const (
	// File is the name in state_dir of what waits for a coordinator.
	File = "handover.json"
	// MaxEpisodes is how many alarms that came and went are kept. The earliest stay, as they show how it began.
	MaxEpisodes = 1024
	format      = 1
)

// ErrDamaged marks a file that no release can read.
var ErrDamaged = errors.New("damaged")

// Diary keeps a PoP's alarms that came and went, until a coordinator is known to have them.
// Its zero value is ready. It is not safe for concurrent use.
type Diary struct {
	standing map[message.AlarmKey]message.AnyAlarm
	episodes []episode
	lost     int
	version  uint64
}

// episode is an alarm and its clearing.
type episode struct {
	alarms []message.AnyAlarm
	noted  time.Time
}

// Note takes each of the PoP's own alarms, raised or cleared.
func (d *Diary) Note(now time.Time, alarm message.AnyAlarm) {
	head := alarm.Head()
	if d.standing == nil {
		d.standing = map[message.AlarmKey]message.AnyAlarm{}
	}
	raised, stood := d.standing[head.Key]
	if head.Raised {
		d.standing[head.Key] = alarm
		return
	}
	delete(d.standing, head.Key)
	switch {
	case !stood:
	case len(d.episodes) == MaxEpisodes:
		d.lost++
	default:
		d.episodes = append(d.episodes, episode{[]message.AnyAlarm{raised, alarm}, now})
		d.version++
	}
}

// Missed returns what must follow the handover, before the alarms that stand.
func (d *Diary) Missed() (alarms []message.AnyAlarm) {
	for _, e := range d.episodes {
		alarms = append(alarms, e.alarms...)
	}
	return alarms
}

// TakeLost returns how many episodes found no room since the last call.
func (d *Diary) TakeLost() (lost int) {
	lost, d.lost = d.lost, 0
	return lost
}

// Delivered is for each time that Pilot.Heard says that the connection has settled.
func (d *Diary) Delivered(now time.Time) {
	before := len(d.episodes)
	d.episodes = slices.DeleteFunc(d.episodes, func(e episode) bool { return now.Sub(e.noted) >= Settled })
	if d.lost = 0; len(d.episodes) != before {
		d.version++
	}
}

// Version changes with what Missed returns.
func (d *Diary) Version() uint64 { return d.version }

type stored struct {
	Format int            `json:"format"`
	Acts   []message.Act  `json:"acts,omitempty"`
	Alarms []message.Seal `json:"alarms,omitempty"`
}

// Encode returns the file for Pilot.Acts and Diary.Missed.
func Encode(acts []message.Act, missed []message.AnyAlarm) ([]byte, error) {
	return json.Marshal(stored{format, acts, message.Map(missed, func(a message.AnyAlarm) message.Seal { return a.Head().Seal })})
}

// Restore gives a new pilot and diary what Encode wrote. It leaves out alarms whose signatures no longer count.
func Restore(now time.Time, v message.Verifier, text []byte, p *Pilot, d *Diary) error {
	var s stored
	if err := json.Unmarshal(text, &s); s.Format > format {
		return fmt.Errorf("it has format %d, and this Outrider reads up to %d; upgrade it", s.Format, format)
	} else if err != nil {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	for _, act := range s.Acts {
		p.Note(act)
	}
	for _, seal := range s.Alarms {
		if alarm, err := message.OpenAlarm(v, seal.Proto()); err == nil && alarm.Head().Key.PoP == p.self {
			d.Note(now, alarm)
		}
	}
	clear(d.standing)
	return nil
}
