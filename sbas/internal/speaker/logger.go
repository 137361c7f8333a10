package speaker

import (
	"context"
	"fmt"
	"log/slog"
	"strings"

	"github.com/osrg/gobgp/v3/pkg/log"
)

// logger hands GoBGP's messages to slog. Its warnings tell why a session
// failed; the rest is detail, since the RIB logs sessions by name.
type logger struct{ log *slog.Logger }

func (l logger) write(level slog.Level, message string, fields log.Fields) {
	if !l.log.Enabled(context.Background(), level) {
		return
	}
	attributes := make([]slog.Attr, 0, len(fields))
	for key, value := range fields {
		attributes = append(attributes, slog.String(key, fmt.Sprint(value)))
	}
	l.log.LogAttrs(context.Background(), level, "BGP: "+message, attributes...)
}

// Panic must not return: GoBGP calls it where it cannot go on.
func (l logger) Panic(message string, fields log.Fields) {
	l.Error(message, fields)
	panic("BGP: " + message)
}

// Warn drops what is no fault: GoBGP misses every route that we keep out of its table.
func (l logger) Warn(message string, fields log.Fields) {
	if !strings.HasPrefix(message, "No matching path for withdraw") {
		l.write(slog.LevelWarn, message, fields)
	}
}

func (l logger) Fatal(message string, fields log.Fields) { l.Panic(message, fields) }
func (l logger) Error(message string, fields log.Fields) { l.write(slog.LevelError, message, fields) }
func (l logger) Info(message string, fields log.Fields)  { l.write(slog.LevelDebug, message, fields) }
func (logger) Debug(string, log.Fields)                  {}
func (logger) SetLevel(log.LogLevel)                     {}
func (logger) GetLevel() log.LogLevel                    { return log.InfoLevel }
