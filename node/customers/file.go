package customers

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"outrider/internal/message"
	"outrider/internal/textfile"
)

// File is the registry's name in state_dir. With it a PoP serves its customers after a restart without a coordinator.
const File = "customers.json"

const format = 1

// ErrDamaged marks a file that no release can read.
var ErrDamaged = errors.New("damaged")

type stored struct {
	Format   int          `json:"format"`
	Registry message.Seal `json:"registry"`
}

// Save keeps a registry as the coordinator signed it.
func Save(name string, registry message.Registry) error {
	text, err := json.Marshal(stored{format, registry.Seal})
	if err != nil {
		return err
	}
	return textfile.Write(name, text, 0o600)
}

// Load reads what Save wrote. A missing file holds no customer.
func Load(name string, v message.Verifier) (message.Registry, error) {
	text, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return message.Registry{}, nil
	} else if err != nil {
		return message.Registry{}, err
	}
	var s stored
	var registry message.Registry
	if err = json.Unmarshal(text, &s); s.Format > format {
		return registry, fmt.Errorf("%s has format %d, and this Outrider reads up to %d; upgrade it", name, s.Format, format)
	} else if err == nil {
		registry, err = message.OpenRegistry(v, s.Registry.Proto())
	}
	if err != nil {
		return message.Registry{}, fmt.Errorf("%s is %w: %w", name, ErrDamaged, err)
	}
	return registry, nil
}
