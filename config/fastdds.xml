<?xml version="1.0" encoding="UTF-8"?>
<!-- Shared memory large enough for whole clouds. Fast DDS's default segment is 0.5 MB, in which
     large best-effort clouds are lost. The publisher's segment is the one that counts.
     Each process that reads this takes 18 MB, so that three fit in Docker's 64 MB. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>18874368</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="optmap" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <!-- As in discovery.xml, which this replaces. -->
          <initialAnnouncements>
            <count>200</count>
            <period><sec>0</sec><nanosec>100000000</nanosec></period>
          </initialAnnouncements>
        </discovery_config>
      </builtin>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
      <useBuiltinTransports>true</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
