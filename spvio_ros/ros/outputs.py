"""The node's publishers. What only a listener needs is built only while there is one."""

from __future__ import annotations

from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.node import Node
from sensor_msgs.msg import Image, PointCloud2
from tf2_msgs.msg import TFMessage

from spvio_ros.estimate import Estimate
from spvio_ros.geometry.rotations import transform
from spvio_ros.odometry import Odometry
from spvio_ros.ros import qos
from spvio_ros.ros.messages import cloud_message, image_message, transform_message
from spvio_ros.ros.parameters import Parameters
from spvio_ros.ros.robot_frames import Mounting
from spvio_ros.ros.tracks_image import draw_tracks


class Outputs:
    def __init__(self, node: Node, parameters: Parameters) -> None:
        self._odom_frame, self._map_frame = parameters.odom_frame, parameters.map_frame
        self._odometry = node.create_publisher(OdometryMessage, "~/odometry", qos.reliable(100))
        self._odometry_imu = node.create_publisher(OdometryMessage, "~/odometry_imu", qos.reliable(100))
        self._tf = node.create_publisher(TFMessage, "/tf", qos.reliable(100))
        self._landmarks = node.create_publisher(PointCloud2, "~/landmarks", qos.reliable(2))
        self._tracks_image = node.create_publisher(Image, "~/tracks_image", qos.reliable(2))

    @property
    def imu_rate_wanted(self) -> bool:
        return self._odometry_imu.get_subscription_count() > 0

    def publish_imu_rate(self, estimate: Estimate, mounting: Mounting) -> None:
        self._odometry_imu.publish(mounting.base.odometry_message(estimate, self._odom_frame))

    def publish_pose(self, estimate: Estimate, mounting: Mounting) -> None:
        self._odometry.publish(mounting.base.odometry_message(estimate, self._odom_frame))
        links = []
        if mounting.tf_child:
            T_odom_child = transform(estimate.R_odom_imu, estimate.position_m) @ mounting.tf_child.T_imu_body
            links.append((self._odom_frame, mounting.tf_child.frame, T_odom_child))
        if mounting.map_is_ours:
            links.append((self._map_frame, self._odom_frame, estimate.T_map_odom))
        if links:
            self._tf.publish(
                TFMessage(transforms=[transform_message(estimate.t_ns, *link) for link in links])
            )

    def publish_views(self, estimate: Estimate, odometry: Odometry, camera_frame: str) -> None:
        """On the estimator's thread, where the landmarks and the tracks are those of this estimate."""
        if self._landmarks.get_subscription_count():
            self._landmarks.publish(cloud_message(estimate.t_ns, self._odom_frame, odometry.landmarks()))
        if self._tracks_image.get_subscription_count() and (
            tracked := odometry.pipeline.estimation.last_frame
        ):
            picture = draw_tracks(tracked.images, tracked.tracks)
            if picture is not None:
                self._tracks_image.publish(image_message(tracked.t_ns, camera_frame, picture))
