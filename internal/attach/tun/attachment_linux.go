package tun

import (
	"qrouter/internal/attach"
	"qrouter/router"
)

// Devices is an attach.Attachment that is nothing but a device for each side.
type Devices map[int]*Device

// Attach is an attach.Opener.
func Attach(r attach.Request) (attach.Attachment, error) { return OpenAll(r) }

// OpenAll creates the devices of a request's sides.
func OpenAll(r attach.Request) (Devices, error) {
	devices := Devices{}
	for _, side := range r.Sides {
		device, err := Open(r.Config.Sides[side].Device)
		if err != nil {
			_ = devices.Close(false) // never fails
			return nil, err
		}
		device.batch.warn = r.Warn
		if device.batch.isUsable {
			probeIOUring()
		}
		devices[side] = device
	}
	return devices, nil
}

// Side implements attach.Attachment.
func (d Devices) Side(index int) (router.Device, string) { return d[index], d[index].cfg.Name }

// Sync implements attach.Attachment.
func (Devices) Sync(cfg router.Config) (router.Config, error) { return cfg, nil }

// Close implements attach.Attachment.
func (d Devices) Close(bool) error {
	for _, device := range d {
		device.Close()
	}
	return nil
}
