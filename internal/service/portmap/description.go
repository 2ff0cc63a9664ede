package portmap

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Version 1 of the Internet gateway device, which the clients of version 2 take too.
const (
	gatewayDevice     = "urn:schemas-upnp-org:device:InternetGatewayDevice:1"
	wanDevice         = "urn:schemas-upnp-org:device:WANDevice:1"
	connectionDevice  = "urn:schemas-upnp-org:device:WANConnectionDevice:1"
	commonService     = "urn:schemas-upnp-org:service:WANCommonInterfaceConfig:1"
	connectionService = "urn:schemas-upnp-org:service:WANIPConnection:1"

	descriptionPath = "/gateway.xml"
	specVersion     = "<specVersion><major>1</major><minor>0</minor></specVersion>"
)

// services has each one's name in a path.
var services = map[string]string{commonService: "WANCommonIFC1", connectionService: "WANIPConn1"}

// deviceName returns that of the gateway, of its WAN, or of that's connection.
func (s *Server) deviceName(depth int) string {
	id := s.identity
	return fmt.Sprintf("uuid:%x-%x-%x-%x-%x%02x", id[:4], id[4:6], id[6:8], id[8:10], id[10:15], depth)
}

func (s *Server) description() string {
	device := func(depth int, kind, service, inner string) string {
		text := fmt.Sprintf("<device><deviceType>%s</deviceType><friendlyName>qrouter</friendlyName><manufacturer>qrouter</manufacturer><modelName>qrouter</modelName><UDN>%s</UDN>", kind, s.deviceName(depth))
		if service != "" {
			text += fmt.Sprintf("<serviceList><service><serviceType>%s</serviceType><serviceId>urn:upnp-org:serviceId:%s</serviceId>"+
				"<SCPDURL>/%[2]s.xml</SCPDURL><controlURL>/%[2]s</controlURL><eventSubURL>/%[2]s/events</eventSubURL></service></serviceList>", service, services[service])
		}
		if inner != "" {
			text += "<deviceList>" + inner + "</deviceList>"
		}
		return text + "</device>"
	}
	return `<root xmlns="urn:schemas-upnp-org:device-1-0">` + specVersion +
		device(0, gatewayDevice, "", device(1, wanDevice, commonService, device(2, connectionDevice, connectionService, ""))) + "</root>"
}

// variables has the state variable and its type for each argument whose variable is no string of its own name.
var variables = map[string][2]string{
	"ExternalPort": {"ExternalPort", "ui2"}, "InternalPort": {"InternalPort", "ui2"}, "PortMappingIndex": {"PortMappingNumberOfEntries", "ui2"},
	"Protocol": {"PortMappingProtocol", "string"}, "Enabled": {"PortMappingEnabled", "boolean"}, "LeaseDuration": {"PortMappingLeaseDuration", "ui4"},
	"Uptime": {"Uptime", "ui4"}, "RSIPAvailable": {"RSIPAvailable", "boolean"}, "NATEnabled": {"NATEnabled", "boolean"},
	"Layer1UpstreamMaxBitRate": {"Layer1UpstreamMaxBitRate", "ui4"}, "Layer1DownstreamMaxBitRate": {"Layer1DownstreamMaxBitRate", "ui4"},
}

// serviceDescription follows from the table of actions.
func serviceDescription(service string) string {
	var text strings.Builder
	types := map[string]string{}
	text.WriteString(`<scpd xmlns="urn:schemas-upnp-org:service-1-0">` + specVersion + "<actionList>")
	for _, name := range slices.Sorted(maps.Keys(actions)) {
		a := actions[name]
		if a.service != service {
			continue
		}
		fmt.Fprintf(&text, "<action><name>%s</name><argumentList>", name)
		for i, argument := range slices.Concat(a.in, a.out) {
			variable, known := variables[argument]
			if !known {
				variable = [2]string{argument, "string"}
			}
			types[variable[0]] = variable[1]
			direction := "out"
			if i < len(a.in) {
				direction = "in"
			}
			fmt.Fprintf(&text, "<argument><name>New%s</name><direction>%s</direction><relatedStateVariable>%s</relatedStateVariable></argument>",
				argument, direction, variable[0])
		}
		text.WriteString("</argumentList></action>")
	}
	text.WriteString("</actionList><serviceStateTable>")
	for _, name := range slices.Sorted(maps.Keys(types)) {
		fmt.Fprintf(&text, `<stateVariable sendEvents="no"><name>%s</name><dataType>%s</dataType></stateVariable>`, name, types[name])
	}
	return text.String() + "</serviceStateTable></scpd>"
}
