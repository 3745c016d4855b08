<?xml version="1.0" encoding="UTF-8"?>
<!--
  For a process that publishes images through Fast DDS. By default its shared memory holds 512 kB, so an
  image overwrites the one before unless that was read at once, and a loss is repaired up to 3 s later.
  Only elements that both Fast DDS 2 (Humble, Jazzy) and Fast DDS 3 (Kilted) accept belong here.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>roomy_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="image_source" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>roomy_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
